package boost

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"sync/atomic"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/smallfirst/smallfirst/internal/host/setting"
)

// never is an alarm that does not ring.
const never = 1000 * time.Hour

// taskClock counts the CPU time of one thread, in the guest and out of it.
type taskClock struct {
	fd       int
	file     *os.File // fd, in Go's poller
	ring     []byte
	alarm    time.Duration
	consumed uint64 // how much of the ring has been acted on
}

func openTaskClock(tid int) (cpuClock, error) {
	attr := unix.PerfEventAttr{
		Type: unix.PERF_TYPE_SOFTWARE, Config: unix.PERF_COUNT_SW_TASK_CLOCK,
		Size: unix.PERF_ATTR_SIZE_VER1, Sample: uint64(never), Sample_type: unix.PERF_SAMPLE_READ, Wakeup: 1,
	}
	fd, err := unix.PerfEventOpen(&attr, tid, -1, -1, unix.PERF_FLAG_FD_CLOEXEC)
	if errors.Is(err, unix.ESRCH) {
		return nil, setting.ErrGone
	}
	if err != nil {
		return nil, fmt.Errorf("perf_event_open (needs CAP_PERFMON and CAP_SYS_PTRACE, or CAP_SYS_ADMIN): %w", err)
	}
	// Alarms ring only through a ring buffer. A read-only one overwrites
	// itself, and never needs emptying.
	ring, err := unix.Mmap(fd, 0, 2*os.Getpagesize(), unix.PROT_READ, unix.MAP_SHARED)
	if err != nil {
		unix.Close(fd)
		return nil, fmt.Errorf("mapping a task clock (needs CAP_IPC_LOCK): %w", err)
	}
	_ = unix.SetNonblock(fd, true) // cannot fail; it tells os.NewFile to poll
	return &taskClock{fd: fd, file: os.NewFile(uintptr(fd), "task clock"), ring: ring, alarm: never}, nil
}

func (c *taskClock) head() uint64 {
	return atomic.LoadUint64(&(*unix.PerfEventMmapPage)(unsafe.Pointer(&c.ring[0])).Data_head)
}

// awaitAlarm returns the count at the next alarm.
func (c *taskClock) awaitAlarm() (time.Duration, error) {
	poller, err := c.file.SyscallConn()
	if err != nil {
		return 0, err
	}
	if err := poller.Read(func(uintptr) bool { return c.head() != c.consumed }); err != nil {
		return 0, err
	}
	c.consumed = c.head()

	// The count is in the ring, whereas read must interrupt the thread's CPU.
	const sampleSize = 16 // a header and the count
	data := c.ring[len(c.ring)/2:]
	record := data[(c.consumed-sampleSize)%uint64(len(data)):]
	if c.consumed%sampleSize != 0 || binary.NativeEndian.Uint32(record) != unix.PERF_RECORD_SAMPLE ||
		binary.NativeEndian.Uint16(record[6:]) != sampleSize {
		return c.read() // the kernel has put a notice of throttling there
	}
	return time.Duration(binary.NativeEndian.Uint64(record[8:])), nil
}

// interrupt makes awaitAlarm fail, now and from now on.
func (c *taskClock) interrupt() { _ = c.file.SetReadDeadline(time.Unix(0, 1)) }

// read, like setAlarm, goes round the Go scheduler: telling it of the call
// would wake its monitor thread, at several times the cost of the call.
func (c *taskClock) read() (time.Duration, error) {
	var count [8]byte
	if _, _, errno := unix.RawSyscall(unix.SYS_READ, uintptr(c.fd), uintptr(unsafe.Pointer(&count)), 8); errno != 0 {
		return 0, fmt.Errorf("reading a task clock: %w", errno)
	}
	return time.Duration(binary.NativeEndian.Uint64(count[:])), nil
}

// setAlarm makes the clock ring after each period of CPU time.
func (c *taskClock) setAlarm(period time.Duration) error {
	if period == c.alarm {
		return nil
	}
	if c.alarm == never {
		c.consumed = c.head() // an alarm left over from an earlier boost is stale
	}
	if _, _, errno := unix.RawSyscall(unix.SYS_IOCTL, uintptr(c.fd), unix.PERF_EVENT_IOC_PERIOD, uintptr(unsafe.Pointer(&period))); errno != 0 {
		return fmt.Errorf("setting a task clock's alarm: %w", errno)
	}
	c.alarm = period
	return nil
}

func (c *taskClock) close() {
	_ = unix.Munmap(c.ring) // cannot fail for a mapping of ours
	c.file.Close()
}
