// The timer and socket probes, with the method and the sizes of benches/latency/probes.rs.

package main

import (
	"fmt"
	"math/rand"
	"net"
	"sort"
	"sync/atomic"
	"syscall"
	"time"
)

const (
	sampleCount = 100
	probeTime   = 300 * time.Millisecond
	grace       = 100 * time.Millisecond
	jitterNanos = 250_000
)

// What the subject stores and the outside process polls. It must hold no pointer.
type probes struct {
	answeredAt, due, count              atomic.Int64
	lateness                            [sampleCount]atomic.Int64
	isRecording, shouldStop, hasStopped atomic.Bool
}

// The wall clock, because Go's monotonic times cannot be compared between processes.
func now() int64 {
	return time.Now().UnixNano()
}

func gap() time.Duration {
	return time.Millisecond + time.Duration(rand.Int63n(jitterNanos))
}

// Polls at least once, and returns whether isDone held by the deadline.
func pollUntil(deadline time.Time, isDone func() bool) bool {
	for {
		// time.Sleep would round the jitter to whole milliseconds. An interruption is harmless.
		length := syscall.NsecToTimespec(int64(gap()))
		_ = syscall.Nanosleep(&length, nil)
		isLate := time.Now().After(deadline)
		if done := isDone(); done || isLate {
			return done
		}
	}
}

// Formats the 90th percentile. If wasGivenUp, the last wait is only a lower bound.
func percentile(waits []int64, wasGivenUp bool) string {
	last, sign := waits[len(waits)-1], ""
	sort.Slice(waits, func(i, j int) bool { return waits[i] < waits[j] })
	nanos := waits[(len(waits)*9+9)/10-1]
	if wasGivenUp && last <= nanos {
		sign = ">"
	}
	return fmt.Sprintf("%s%d µs (n=%d)", sign, (nanos+999)/1000, len(waits))
}

func (p *probes) sleepRepeatedly() {
	for {
		length := gap()
		p.due.Store(now() + int64(length))
		time.Sleep(length)
		if p.isRecording.Load() {
			p.lateness[p.count.Load()].Store(now() - p.due.Load())
			if p.count.Add(1) == sampleCount || p.shouldStop.Load() {
				p.hasStopped.Store(true)
				return
			}
		}
	}
}

func (p *probes) measureTimer() string {
	p.isRecording.Store(true)
	pollUntil(time.Now().Add(probeTime), p.hasStopped.Load)
	p.shouldStop.Store(true)
	isOverdue := !pollUntil(time.Now().Add(grace), p.hasStopped.Load)
	waits := make([]int64, p.count.Load())
	for i := range waits {
		waits[i] = p.lateness[i].Load()
	}
	if isOverdue {
		waits = append(waits, now()-p.due.Load())
	}
	return percentile(waits, isOverdue)
}

func (p *probes) answerBytes(socket net.Conn) {
	message := make([]byte, 1)
	for {
		must(socket.Read(message))
		p.answeredAt.Store(now())
	}
}

func (p *probes) measureSocket(socket int) string {
	end := time.Now().Add(probeTime)
	var waits []int64
	for len(waits) == 0 || len(waits) < sampleCount && time.Now().Before(end) {
		start := now()
		must(syscall.Write(socket, []byte{0}))
		if !pollUntil(end.Add(grace), func() bool { return p.answeredAt.Load() != 0 }) {
			return percentile(append(waits, now()-start), true)
		}
		waits = append(waits, p.answeredAt.Swap(0)-start)
	}
	return percentile(waits, false)
}
