package sched

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"testing"
	"time"

	"github.com/smallfirst/smallfirst/internal/host/setting"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func writeFile(t *testing.T, path, text string) {
	t.Helper()
	check(t, os.MkdirAll(filepath.Dir(path), 0o700))
	check(t, os.WriteFile(path, []byte(text), 0o700))
}

// startThread starts an idle process, whose one thread has the name.
func startThread(t *testing.T, name string) (thread Thread, stop func()) {
	process := exec.Command("sh", "-c", `printf %s "$0" >/proc/self/comm; echo; read line`, name)
	_, err := process.StdinPipe()
	check(t, err)
	named, err := process.StdoutPipe()
	check(t, err)
	check(t, process.Start())
	stop = func() { _, _ = process.Process.Kill(), process.Wait() }
	t.Cleanup(stop)
	_, err = named.Read(make([]byte, 1))
	check(t, err)
	id, err := Identify(process.Process.Pid)
	check(t, err)
	return Thread{id, id.TID, name}, stop
}

func wantFound(t *testing.T, f *Finder, want ...Thread) {
	t.Helper()
	slices.SortFunc(want, func(a, b Thread) int { return a.PID - b.PID })
	if got, err := f.Find(); err != nil || !slices.Equal(got, want) {
		t.Errorf("found %v, %v; want %v", got, err, want)
	}
}

func TestOnlyThreadsOfVMsAreFoundByDefault(t *testing.T) {
	names := map[string]bool{"CPU 0/KVM": true, "fc_vcpu 1": true, "vcpu12": true, "vhost-77": true, "qemu": false, "my vcpu1": false}
	threads := map[Thread]bool{}
	for name, want := range names {
		thread, _ := startThread(t, name)
		threads[thread] = want
	}
	found, err := new(Finder).Find()
	check(t, err)
	for thread, want := range threads {
		if slices.Contains(found, thread) != want {
			t.Errorf("%v: found = %v", thread, !want)
		}
	}
}

func TestProcessesAndCgroupsSayWhereToLook(t *testing.T) {
	worker, stopWorker := startThread(t, "worker")
	other, _ := startThread(t, "other")
	cgroup := t.TempDir()
	writeFile(t, cgroup+"/cgroup.procs", "")
	writeFile(t, cgroup+"/vm1/cgroup.threads", fmt.Sprintln(worker.TID, os.Getpid()))
	writeFile(t, cgroup+"/vm2/tasks", fmt.Sprintln(other.TID))

	wantFound(t, &Finder{PIDs: []int{other.PID, os.Getpid()}}, other)
	wantFound(t, &Finder{Cgroups: []string{cgroup}, Name: regexp.MustCompile("^work")}, worker)
	f := &Finder{Cgroups: []string{cgroup}}
	check(t, f.Validate())
	wantFound(t, f, worker, other)
	stopWorker()
	wantFound(t, f, other)

	for _, missing := range []Finder{{PIDs: []int{worker.PID}}, {Cgroups: []string{cgroup + "/vm3"}}} {
		if missing.Validate() == nil {
			t.Errorf("%+v is valid", missing)
		}
	}
}

func TestAReusedThreadNumberIsNotTouched(t *testing.T) {
	thread, stop := startThread(t, "worker")
	check(t, thread.Verify())
	earlier := sliceKnob{ID{thread.TID, thread.Started - 1}}
	if err := earlier.write(time.Millisecond); !errors.Is(err, setting.ErrGone) {
		t.Errorf("writing to an earlier thread of that number: %v", err)
	}
	stop()
	if _, err := (sliceKnob{thread.ID}).Read(); !errors.Is(err, setting.ErrGone) {
		t.Errorf("reading a thread that has ended: %v", err)
	}
}
