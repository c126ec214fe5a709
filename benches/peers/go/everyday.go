// The everyday workloads on goroutines. The sizes are those of benches/compare/plan.rs.
package main

import (
	"net"
	"strings"
	"sync/atomic"
	"syscall"
	"time"
)

const warmUp, window time.Duration = 100 * time.Millisecond, 400 * time.Millisecond

func ring() float64 {
	const size, total int = 1_000, 1_000_000
	var first chan int = make(chan int, 1)
	var last chan int = first
	for range size - 1 {
		var from, to chan int = last, make(chan int, 1)
		go func() {
			for token := range from {
				to <- token + 1
			}
		}()
		last = to
	}
	first <- 0
	<-last
	var start time.Time = time.Now()
	var token int
	for range total / size {
		first <- token + 1
		token = <-last
	}
	check(token == total)
	return nanosEach(start, total)
}

//go:noinline
func crunch(steps uint64) uint64 {
	var x uint64 = 1
	for i := range steps {
		x = (x^(x>>7))*31 + i
	}
	return x
}

func calls() float64 {
	const callers, total int = 100, 100_000
	type request struct {
		count int
		reply chan int
	}
	var start time.Time = time.Now()
	var requests chan request = make(chan request, callers)
	go func() {
		for one := range requests {
			one.reply <- one.count + 1
		}
	}()
	var counts [callers]int
	startAll(callers, func(i int) {
		var count int
		for range total / callers {
			var reply chan int = make(chan int, 1)
			requests <- request{count, reply}
			count = <-reply
			crunch(700)
		}
		counts[i] = count
	}).Wait()
	check(sum(counts[:]) == total)
	return nanosEach(start, total)
}

// Not inlined, so that the map lies on the heap, as the other contestants' do.
//
//go:noinline
func fillMap() map[string]int {
	var headers map[string]int = make(map[string]int, 4)
	for i, name := range [4]string{"host", "accept", "cookie", "referer"} {
		headers[strings.Clone(name)] = i
	}
	return headers
}

func handlers() float64 {
	return spawns(100_000, func() int { return len(fillMap()) / 4 })
}

// The processor time of the whole process, in nanoseconds.
func processorTime() float64 {
	var usage syscall.Rusage
	check(syscall.Getrusage(syscall.RUSAGE_SELF, &usage) == nil)
	return float64(usage.Utime.Nano() + usage.Stime.Nano())
}

func timers() float64 {
	const sleepers int = 10_000
	var sleeps atomic.Int64
	startAll(sleepers, func(i int) {
		for {
			time.Sleep(time.Duration(20_000+i*7919%10_000) * time.Microsecond)
			sleeps.Add(1)
		}
	})
	time.Sleep(warmUp)
	var before float64 = processorTime()
	sleeps.Store(0)
	time.Sleep(window)
	var count int64 = sleeps.Load()
	check(count > int64(sleepers))
	return (processorTime() - before) / float64(count)
}

func ticker() float64 {
	const tick time.Duration = 5 * time.Millisecond
	time.Sleep(warmUp)
	var start time.Time = time.Now()
	var before float64 = processorTime()
	for range window / tick {
		time.Sleep(tick)
	}
	check(time.Since(start) >= window)
	return (processorTime() - before) / float64(window/tick)
}

func serveMessages() float64 {
	return serve(func(client net.Conn) {
		var received []byte = make([]byte, 128)
		for {
			count, err := client.Read(received)
			if err != nil {
				return
			}
			if received[0] == 1 {
				for start := time.Now(); time.Since(start) < 5*time.Millisecond; {
				}
			}
			must(client.Write(received[:count]))
		}
	})
}
