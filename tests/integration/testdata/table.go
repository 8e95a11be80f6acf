// Table is the server that programs_runtimes_test.go describes. At /protocol it
// also tells the protocol of its listener.
package main

import (
	"fmt"
	"log"
	"net"
	"net/http"
	"runtime"
	"runtime/debug"
	"strconv"
	"sync/atomic"
	"syscall"
)

const size, run, modulus = 200_000, 4000, 1_000_003

type record struct {
	text    string
	ballast [32]byte
}

var table [size]atomic.Pointer[record]

func renew(i int) int {
	value, err := strconv.Atoi(table[i].Load().text)
	check(err)
	table[i].Store(&record{text: strconv.Itoa(value)})
	return value
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func main() {
	for i := range table {
		table[i].Store(&record{text: strconv.Itoa(i * i % modulus)})
	}
	listener, err := net.Listen("tcp", ":8080")
	check(err)

	http.HandleFunc("/{verb}/{from}", func(w http.ResponseWriter, r *http.Request) {
		from, err := strconv.Atoi(r.PathValue("from"))
		check(err)
		total, mix := 0, r.PathValue("verb") == "mix"
		for i := from; i < from+run; i++ {
			if mix {
				total = total * 31 % modulus
			}
			total += renew(i)
		}
		fmt.Fprint(w, total)
	})
	http.HandleFunc("/trim", func(http.ResponseWriter, *http.Request) { debug.FreeOSMemory() })
	http.HandleFunc("/stats", func(w http.ResponseWriter, _ *http.Request) {
		var stats runtime.MemStats
		runtime.ReadMemStats(&stats)
		fmt.Fprint(w, stats.NumGC, 0)
	})
	http.HandleFunc("/protocol", func(w http.ResponseWriter, _ *http.Request) {
		raw, err := listener.(*net.TCPListener).SyscallConn()
		check(err)
		check(raw.Control(func(fd uintptr) {
			protocol, err := syscall.GetsockoptInt(int(fd), syscall.SOL_SOCKET, syscall.SO_PROTOCOL)
			check(err)
			fmt.Fprint(w, protocol)
		}))
	})
	fmt.Println("ready")
	check(http.Serve(listener, nil))
}
