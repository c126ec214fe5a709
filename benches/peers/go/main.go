// The workloads on goroutines. The sizes and the protocol are those of benches/compare/plan.rs.
package main

import (
	"bytes"
	"fmt"
	"io"
	"net"
	"os"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"
)

func main() {
	var words []string = os.Args[len(os.Args)-2:]
	runtime.GOMAXPROCS(must(strconv.Atoi(words[1])))
	var workloads = map[string]func() float64{
		"yield": yields, "ring": ring, "calls": calls, "timers": timers, "ticker": ticker,
		"skynet": skynet, "pingpong": pingPong, "mutex": mutex,
		"buffer": buffer, "hogs": hogs, "paced": serveMessages, "paced-median": serveMessages, "mixed": serveMessages,
		"http":     func() float64 { return serve(answerHTTP) },
		"spawn":    func() float64 { return spawns(200_000, func() int { return 1 }) },
		"handlers": handlers, "handlers+lib": handlers,
		"parked":   func() float64 { return parked()[0] },
		"memory":   func() float64 { return parked()[1] },
		"echo100":  func() float64 { return echo(100) },
		"echo5000": func() float64 { return echo(5000) },
	}
	fmt.Printf("%f\n", workloads[words[0]]())
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func check(holds bool) {
	if !holds {
		panic("the workload's result is wrong")
	}
}

func nanosEach(start time.Time, operations int) float64 {
	return float64(time.Since(start).Nanoseconds()) / float64(operations)
}

func startAll(count int, body func(int)) *sync.WaitGroup {
	var group sync.WaitGroup
	group.Add(count)
	for i := range count {
		go func() { body(i); group.Done() }()
	}
	return &group
}

func sum(numbers []int) (total int) {
	for _, number := range numbers {
		total += number
	}
	return total
}

func yields() float64 {
	const threads, total int = 10, 2_000_000
	var start time.Time = time.Now()
	startAll(threads, func(int) {
		for range total / threads {
			runtime.Gosched()
		}
	}).Wait()
	return nanosEach(start, total)
}

// `body` returns one.
func spawns(total int, body func() int) float64 {
	const batch int = 100
	var start time.Time = time.Now()
	for range total / batch {
		var results [batch]int
		startAll(batch, func(i int) { results[i] = body() }).Wait()
		check(sum(results[:]) == batch)
	}
	return nanosEach(start, total)
}

func subtree(first int, leaves int) int {
	if leaves == 1 {
		return first
	}
	var results [10]int
	startAll(10, func(i int) { results[i] = subtree(first+i*leaves/10, leaves/10) }).Wait()
	return sum(results[:])
}

func skynet() float64 {
	const leaves int = 100_000
	var start time.Time = time.Now()
	check(subtree(0, leaves) == leaves*(leaves-1)/2)
	return nanosEach(start, leaves)
}

func pingPong() float64 {
	const total int = 300_000
	var start time.Time = time.Now()
	var ping, pong chan int = make(chan int), make(chan int)
	go func() {
		for ball := range ping {
			pong <- ball + 1
		}
	}()
	var ball int
	for range total {
		ping <- ball
		ball = <-pong
	}
	check(ball == total)
	return nanosEach(start, total)
}

func mutex() float64 {
	const threads, total int = 100, 2_000_000
	var start time.Time = time.Now()
	var lock sync.Mutex
	var counter int
	startAll(threads, func(int) {
		for range total / threads {
			lock.Lock()
			counter++
			lock.Unlock()
		}
	}).Wait()
	check(counter == total)
	return nanosEach(start, total)
}

func buffer() float64 {
	const slots, producers, total int = 16, 4, 500_000
	const each int = total / producers
	var start time.Time = time.Now()
	var lock sync.Mutex
	var notFull, notEmpty *sync.Cond = sync.NewCond(&lock), sync.NewCond(&lock)
	var items [slots]int
	var put, taken, received int
	startAll(producers, func(int) {
		for item := range each {
			lock.Lock()
			for put-taken == slots {
				notFull.Wait()
			}
			items[put%slots] = item
			put++
			lock.Unlock()
			notEmpty.Signal()
		}
	})
	startAll(producers, func(int) {
		for range each {
			lock.Lock()
			for put == taken {
				notEmpty.Wait()
			}
			received += items[taken%slots]
			taken++
			lock.Unlock()
			notFull.Signal()
		}
	}).Wait()
	check(received == producers*each*(each-1)/2)
	return nanosEach(start, total)
}

func hogs() float64 {
	const limit time.Duration = 2 * time.Second
	var start time.Time = time.Now()
	var stop atomic.Bool
	var spinners *sync.WaitGroup = startAll(8, func(int) {
		for !stop.Load() && time.Since(start) < limit {
			for i := 0; i < 10_000 && !stop.Load(); i++ {
			}
		}
	})
	var lateness []time.Duration
	for len(lateness) < 500 && time.Since(start) < limit {
		var before time.Time = time.Now()
		time.Sleep(time.Millisecond)
		lateness = append(lateness, time.Since(before)-time.Millisecond)
	}
	stop.Store(true)
	spinners.Wait()
	slices.Sort(lateness)
	return float64(lateness[len(lateness)*99/100].Microseconds())
}

// Resident memory plus page tables, in KiB.
func footprint() (total float64) {
	for line := range strings.Lines(string(must(os.ReadFile("/proc/self/status")))) {
		if strings.HasPrefix(line, "VmRSS") || strings.HasPrefix(line, "VmPTE") {
			total += must(strconv.ParseFloat(strings.Fields(line)[1], 64))
		}
	}
	return total
}

// Nanoseconds and KiB for each goroutine.
func parked() [2]float64 {
	const count int = 10_000
	var before float64 = footprint()
	var start time.Time = time.Now()
	var gate chan struct{} = make(chan struct{})
	var arrived sync.WaitGroup
	arrived.Add(count)
	var all *sync.WaitGroup = startAll(count, func(int) { arrived.Done(); <-gate })
	arrived.Wait()
	var figures = [2]float64{nanosEach(start, count), (footprint() - before) / float64(count)}
	close(gate)
	all.Wait()
	return figures
}

func echo(connections int) float64 {
	const total int = 100_000
	var listener net.Listener = must(net.Listen("tcp", "127.0.0.1:0"))
	var clients []net.Conn
	for range connections {
		clients = append(clients, must(net.Dial("tcp", listener.Addr().String())))
		go func(server net.Conn) {
			var message []byte = make([]byte, 64)
			for {
				if _, err := io.ReadFull(server, message); err != nil {
					return
				}
				must(server.Write(message))
			}
		}(must(listener.Accept()))
	}
	var start time.Time = time.Now()
	startAll(connections, func(i int) {
		var message, reply []byte = bytes.Repeat([]byte{7}, 64), make([]byte, 64)
		for range total / connections {
			must(clients[i].Write(message))
			must(io.ReadFull(clients[i], reply))
			check(bytes.Equal(message, reply))
		}
	}).Wait()
	return nanosEach(start, total)
}

func serve(answer func(net.Conn)) float64 {
	var listener net.Listener = must(net.Listen("tcp", "127.0.0.1:0"))
	fmt.Println(listener.Addr().(*net.TCPAddr).Port, os.Getpid())
	for {
		go func(client net.Conn) {
			defer client.Close()
			answer(client)
		}(must(listener.Accept()))
	}
}

var response []byte = []byte("HTTP/1.1 200 OK\r\nContent-Length: 6\r\n\r\nhello\n")

func answerHTTP(client net.Conn) {
	var received []byte = make([]byte, 1024)
	var lastFour uint32
	for {
		count, err := client.Read(received)
		if err != nil {
			return
		}
		for _, b := range received[:count] {
			if lastFour = lastFour<<8 | uint32(b); lastFour == 0x0d0a0d0a {
				client.Write(response)
			}
		}
	}
}
