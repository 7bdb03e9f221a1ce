package sched

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/smallfirst/smallfirst/internal/host/setting"
)

// vmThreadName matches the vCPU threads of QEMU, Firecracker and Cloud
// Hypervisor, and the kernel's vhost workers.
var vmThreadName = regexp.MustCompile(`^(CPU \d+/(KVM|TCG)|ALL CPUs/TCG|fc_vcpu \d+|vcpu\d+|vhost-\d+)$`)

// Finder lists threads. With no field set it finds those of every VM on the
// host. PIDs and Cgroups say where to look instead, and take every thread
// there unless Name narrows them.
type Finder struct {
	PIDs    []int
	Cgroups []string // directories, or paths below /sys/fs/cgroup
	Name    *regexp.Regexp

	scans int
	seen  map[int]cachedThread
}

// cachedThread saves reading every thread's name in every scan.
type cachedThread struct {
	thread    Thread
	matches   bool
	firstScan int
}

// A thread names itself just after it starts, and seldom later. So its name is read
// in its first scans, and from then on only in every sixteenth.
const newThreadScans, rereadEvery = 2, 16

// Validate reports a process or cgroup that was asked for and is not there.
func (f *Finder) Validate() error {
	for _, pid := range f.PIDs {
		if _, err := Identify(pid); err != nil {
			return fmt.Errorf("process %d: %w", pid, err)
		}
	}
	for _, cgroup := range f.Cgroups {
		if _, err := os.Stat(filepath.Join(cgroupDirectory(cgroup), "cgroup.procs")); err != nil {
			return fmt.Errorf("%s is not a cgroup: %w", cgroup, err)
		}
	}
	return nil
}

// Find returns the threads, in order of process and thread number.
func (f *Finder) Find() ([]Thread, error) {
	candidates, err := f.candidates()
	if err != nil {
		return nil, err
	}
	pattern := f.Name
	if pattern == nil && len(f.PIDs)+len(f.Cgroups) == 0 {
		pattern = vmThreadName
	}
	f.scans++
	seen := make(map[int]cachedThread, len(candidates))
	var threads []Thread
	for tid, pid := range candidates {
		s, known := f.seen[tid]
		if !known {
			s.firstScan = f.scans
		}
		if f.scans-s.firstScan < newThreadScans || (f.scans+tid)%rereadEvery == 0 {
			if s.thread, s.matches, err = readThread(pid, tid, pattern); errors.Is(err, setting.ErrGone) {
				continue
			} else if err != nil {
				return nil, err
			}
		}
		if seen[tid] = s; s.matches {
			threads = append(threads, s.thread)
		}
	}
	f.seen = seen
	slices.SortFunc(threads, func(a, b Thread) int { return cmp.Or(a.PID-b.PID, a.TID-b.TID) })
	return threads, nil
}

func readThread(pid, tid int, pattern *regexp.Regexp) (Thread, bool, error) {
	name, err := os.ReadFile(fmt.Sprintf("/proc/%d/task/%d/comm", pid, tid))
	if err != nil {
		return Thread{}, false, orGone(err)
	}
	thread := Thread{PID: pid, Name: strings.TrimSuffix(string(name), "\n")}
	if pattern != nil && !pattern.MatchString(thread.Name) {
		return thread, false, nil
	}
	thread.ID, err = Identify(tid)
	return thread, true, err
}

// candidates maps thread numbers to their processes, leaving out our own.
func (f *Finder) candidates() (map[int]int, error) {
	pids := slices.Clone(f.PIDs)
	if len(f.PIDs)+len(f.Cgroups) == 0 {
		var err error
		if pids, err = numberedEntries("/proc"); err != nil {
			return nil, err
		}
	}
	threads := map[int]int{}
	for _, pid := range pids {
		tids, _ := ThreadsOf(pid) // the process may have ended
		for _, tid := range tids {
			threads[tid] = pid
		}
	}
	for _, cgroup := range f.Cgroups {
		for _, tid := range cgroupThreads(cgroupDirectory(cgroup)) {
			if s, known := f.seen[tid]; known {
				threads[tid] = s.thread.PID
			} else if pid, ok := processOf(tid); ok {
				threads[tid] = pid
			}
		}
	}
	self := os.Getpid()
	maps.DeleteFunc(threads, func(_, pid int) bool { return pid == self })
	return threads, nil
}

// ThreadsOf lists the thread numbers of a process.
func ThreadsOf(pid int) ([]int, error) { return numberedEntries(fmt.Sprintf("/proc/%d/task", pid)) }

func numberedEntries(dir string) ([]int, error) {
	// os.Open would double the system calls, for every process on the host.
	fd, err := unix.Open(dir, unix.O_RDONLY|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", dir, err)
	}
	defer unix.Close(fd)
	var names []string
	for {
		var entries [8192]byte
		n, err := unix.ReadDirent(fd, entries[:])
		if n <= 0 {
			return numbers(names), err
		}
		_, _, names = unix.ParseDirent(entries[:n], -1, names)
	}
}

func numbers(words []string) []int {
	var found []int
	for _, word := range words {
		if n, err := strconv.Atoi(word); err == nil && n > 0 {
			found = append(found, n)
		}
	}
	return found
}

func processOf(tid int) (pid int, ok bool) {
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", tid))
	_, rest, _ := strings.Cut(string(status), "\nTgid:")
	_, err := fmt.Sscan(rest, &pid)
	return pid, err == nil
}

func cgroupDirectory(cgroup string) string {
	if _, err := os.Stat(filepath.Join(cgroup, "cgroup.procs")); err == nil && filepath.IsAbs(cgroup) {
		return cgroup
	}
	return filepath.Join("/sys/fs/cgroup", cgroup)
}

// cgroupThreads lists a cgroup and those below it, in version 1 or 2. Cgroups
// come and go with their VMs, so one that cannot be read is empty.
func cgroupThreads(dir string) []int {
	var tids []int
	_ = filepath.WalkDir(dir+"/", func(path string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() && (entry.Name() == "cgroup.threads" || entry.Name() == "tasks") {
			list, _ := os.ReadFile(path)
			tids = append(tids, numbers(strings.Fields(string(list)))...)
		}
		return nil
	})
	return tids
}
