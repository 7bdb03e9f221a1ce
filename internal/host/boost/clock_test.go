package boost

import (
	"encoding/binary"
	"errors"
	"os"
	"testing"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// The test plays the kernel: it writes the ring, and a pipe stands in for the counter.
func TestAnAlarmGivesTheNewestCount(t *testing.T) {
	counter, feed, err := os.Pipe()
	check(t, err)
	defer counter.Close()
	defer feed.Close()
	const pageSize = 4096
	clock := &taskClock{file: counter, ring: make([]byte, 2*pageSize)}
	raw, err := counter.SyscallConn()
	check(t, err)
	check(t, raw.Control(func(fd uintptr) { clock.fd = int(fd) }))
	record := func(kind uint32, count time.Duration) {
		page := (*unix.PerfEventMmapPage)(unsafe.Pointer(&clock.ring[0]))
		at := clock.ring[pageSize+page.Data_head%pageSize:]
		binary.NativeEndian.PutUint32(at, kind)
		binary.NativeEndian.PutUint16(at[6:], 16)
		binary.NativeEndian.PutUint64(at[8:], uint64(count))
		page.Data_head += 16
	}
	expect := func(want time.Duration) {
		t.Helper()
		if got, err := clock.awaitAlarm(); got != want || err != nil {
			t.Errorf("got %v, %v; want %v", got, err, want)
		}
	}

	for count := range time.Duration(300) { // more than the ring holds
		record(unix.PERF_RECORD_SAMPLE, count)
	}
	expect(299)

	record(unix.PERF_RECORD_THROTTLE, 1)
	check(t, binary.Write(feed, binary.NativeEndian, time.Second))
	expect(time.Second)

	clock.interrupt()
	if _, err := clock.awaitAlarm(); !errors.Is(err, os.ErrDeadlineExceeded) {
		t.Errorf("after an interrupt: %v", err)
	}
}
