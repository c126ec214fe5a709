// The latency benchmark on goroutines. The sizes and the protocol are those of benches/latency.
//
// No Go code runs outside Go's scheduler, so the outside thread is a process: this program starts a
// copy of itself as the subject, and reads its times from shared memory.
//
// The wake and spawn probes are left out. Even a locked thread needs a worker before it can send or
// spawn, so it would read the clock only after the wait that is to be measured.
package main

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"runtime"
	"strconv"
	"syscall"
	"time"
	"unsafe"
)

const (
	subjectFlag  = "--subject"
	settlingTime = 20 * time.Millisecond
	warmUpLimit  = time.Second
	// The subject's descriptors, in the order of ExtraFiles.
	memoryFD, socketFD = 3, 4
)

func main() {
	if len(os.Args) != 5 {
		usage()
	}
	threads, _ := strconv.Atoi(os.Args[3])
	workers, _ := strconv.Atoi(os.Args[4])
	shape := shapes[os.Args[2]]
	if shape == nil || threads <= 0 || threads%treeSize != 0 || workers <= 0 {
		usage()
	}
	if os.Args[1] == subjectFlag {
		runtime.GOMAXPROCS(workers)
		runSubject(shape, threads)
	} else {
		runOutside(threads)
	}
}

func usage() {
	fmt.Fprintln(os.Stderr, "usage: PROGRAM --compete SHAPE THREADS WORKERS")
	fmt.Fprintln(os.Stderr, "THREADS is a multiple of", treeSize)
	os.Exit(2)
}

func check(err error) {
	if err != nil {
		panic(err)
	}
}

func must[T any](value T, err error) T {
	check(err)
	return value
}

// Maps the memory that both processes see: a counter for each busy goroutine, and then the probes.
func share(file *os.File, threads int) ([]progress, *probes) {
	offset := threads * int(unsafe.Sizeof(progress{}))
	size := offset + int(unsafe.Sizeof(probes{}))
	check(file.Truncate(int64(size)))
	const access = syscall.PROT_READ | syscall.PROT_WRITE
	memory := must(syscall.Mmap(int(file.Fd()), 0, size, access, syscall.MAP_SHARED))
	counters := unsafe.Slice((*progress)(unsafe.Pointer(&memory[0])), threads)
	return counters, (*probes)(unsafe.Pointer(&memory[offset]))
}

func runSubject(shape func([]progress), threads int) {
	calibrate()
	counters, shared := share(os.NewFile(memoryFD, "memory"), threads)
	go shared.sleepRepeatedly()
	go shared.answerBytes(must(net.FileConn(os.NewFile(socketFD, "socket"))))
	time.Sleep(settlingTime)
	shape(counters)
	select {}
}

func runOutside(threads int) {
	memory := must(os.CreateTemp("", "latency"))
	check(os.Remove(memory.Name()))
	counters, shared := share(memory, threads)
	sockets := must(syscall.Socketpair(syscall.AF_UNIX, syscall.SOCK_STREAM|syscall.SOCK_CLOEXEC, 0))

	subject := exec.Command(must(os.Executable()), append([]string{subjectFlag}, os.Args[2:]...)...)
	subject.Stderr = os.Stderr
	subject.ExtraFiles = []*os.File{memory, os.NewFile(uintptr(sockets[1]), "socket")}
	// The subject dies with this thread, however this process ends.
	runtime.LockOSThread()
	subject.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	check(subject.Start())
	pollUntil(time.Now().Add(settlingTime+warmUpLimit), func() bool {
		begun, _ := tally(counters)
		return begun == threads
	})

	start := time.Now()
	begun, stepsBefore := tally(counters)
	timer := shared.measureTimer()
	socket := shared.measureSocket(sockets[0])
	_, steps := tally(counters)
	rate := float64(steps-stepsBefore) / time.Since(start).Seconds()
	check(subject.Process.Kill())
	if must(subject.Process.Wait()).Exited() || steps == stepsBefore {
		fmt.Fprintln(os.Stderr, "the busy goroutines failed or made no progress during the probes")
		os.Exit(1)
	}
	fmt.Printf("timer %v\nsocket %v\nbegun %d\nsteps/s %.0f\n", timer, socket, begun, rate)
}
