// The busy goroutines. The sizes are those of benches/latency/plan.rs.

package main

import (
	"runtime"
	"sync"
	"sync/atomic"
	"time"
)

const (
	yielderMicros = 10
	stepMicros    = 3
	napperMicros  = 300
	nap           = time.Microsecond
	stages        = 5
	channelSlots  = 4
	treeSize      = 10
)

// Each starts one busy goroutine for each counter.
var shapes = map[string]func([]progress){
	"spinners":  func(all []progress) { repeatOnEach(all, yielderMicros, func() {}) },
	"yielders":  func(all []progress) { repeatOnEach(all, yielderMicros, runtime.Gosched) },
	"pairs":     inGroups(2, pair),
	"pipelines": inGroups(stages, pipeline),
	"barriers":  func(all []progress) { repeatOnEach(all, stepMicros, barrier(len(all))) },
	"trees":     inGroups(treeSize, func(nodes []progress) { go repeat(func() { tree(nodes) }) }),
	"chains":    inGroups(1, func(one []progress) { go chain(&one[0]) }),
	"nappers":   func(all []progress) { repeatOnEach(all, napperMicros, func() { time.Sleep(nap) }) },
}

var iterationsPerMilli int64

// Not inlined, so that the arithmetic stays although nobody uses its result.
//
//go:noinline
func iterate(count int64) uint64 {
	var x uint64 = 1
	for i := int64(0); i < count; i++ {
		x = (x^x>>7)*31 ^ uint64(i)
	}
	return x
}

// The fastest trial counts, as it was disturbed least.
func calibrate() {
	const iterations = 200_000
	for trial := 0; trial < 10; trial++ {
		start := time.Now()
		iterate(iterations)
		if rate := iterations * 1_000_000 / int64(time.Since(start)); rate > iterationsPerMilli {
			iterationsPerMilli = rate
		}
	}
}

// The steps of one busy goroutine. It is padded so that no two share a cache line.
type progress struct {
	steps atomic.Int64
	_     [120]byte
}

// Counts a step, and then computes for about micros.
func (p *progress) step(micros int64) {
	p.steps.Add(1)
	iterate(micros * iterationsPerMilli / 1000)
}

func tally(counters []progress) (begun int, total int64) {
	for i := range counters {
		if steps := counters[i].steps.Load(); steps > 0 {
			begun++
			total += steps
		}
	}
	return begun, total
}

func inGroups(size int, start func([]progress)) func([]progress) {
	return func(all []progress) {
		for ; len(all) > 0; all = all[size:] {
			start(all[:size])
		}
	}
}

func repeat(body func()) {
	for {
		body()
	}
}

func repeatOnEach(counters []progress, micros int64, pause func()) {
	for i := range counters {
		counter := &counters[i]
		go repeat(func() { counter.step(micros); pause() })
	}
}

// Passes messages on for ever. The ends of a pipeline lack one of the channels.
func relay(counter *progress, micros int64, input <-chan struct{}, output chan<- struct{}) {
	for {
		if input != nil {
			<-input
		}
		counter.step(micros)
		if output != nil {
			output <- struct{}{}
		}
	}
}

func pair(counters []progress) {
	ping, pong := make(chan struct{}, 1), make(chan struct{}, 1)
	ping <- struct{}{}
	go relay(&counters[0], 0, ping, pong)
	go relay(&counters[1], 0, pong, ping)
}

func pipeline(counters []progress) {
	var input chan struct{}
	for i := range counters[:stages-1] {
		output := make(chan struct{}, channelSlots)
		go relay(&counters[i], stepMicros, input, output)
		input = output
	}
	go relay(&counters[stages-1], stepMicros, input, nil)
}

// Returns the function that waits at a new barrier. The last to arrive closes the round's channel.
func barrier(parties int) func() {
	var lock sync.Mutex
	arrived, round := 0, make(chan struct{})
	return func() {
		lock.Lock()
		current := round
		if arrived++; arrived == parties {
			arrived, round = 0, make(chan struct{})
			lock.Unlock()
			close(current)
			return
		}
		lock.Unlock()
		<-current
	}
}

// The caller is the first node, and each half of the others is a subtree.
func tree(nodes []progress) {
	nodes[0].step(stepMicros)
	var children sync.WaitGroup
	middle := 1 + len(nodes)/2
	for _, half := range [2][]progress{nodes[1:middle], nodes[middle:]} {
		if len(half) > 0 {
			children.Add(1)
			go func(half []progress) { tree(half); children.Done() }(half)
		}
	}
	children.Wait()
}

func chain(counter *progress) {
	counter.step(stepMicros)
	go chain(counter)
}
