// Embedded runs a node in the directory that it is given, as part of a program of its
// own, until its stdin ends.
package main

import (
	"context"
	"fmt"
	"io"
	"log"
	"os"

	"github.com/runm-project/runm/libmitosis/daemon"
)

func main() {
	ctx, cancel := context.WithCancel(context.Background())
	go func() {
		io.Copy(io.Discard, os.Stdin)
		cancel()
	}()
	config := daemon.Config{Node: os.Args[1], Engine: os.Getenv("RUNM_TEST_ENGINE"), PoolSize: daemon.NoPool, Ready: func() error {
		_, err := fmt.Println("ready")
		return err
	}}
	if err := daemon.Run(ctx, config); err != nil {
		log.Fatal(err)
	}
	fmt.Println("returned")
}
