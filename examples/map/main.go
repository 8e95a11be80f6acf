// Map shows libmitosis at work. It makes a seed of a running container, forks
// one child for each of its other arguments, gives each its argument as a line
// on stdin, and prints their answers in order:
//
//	go build ./examples/map
//	sudo ./map CONTAINER REQUEST...
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"log"
	"os"

	"golang.org/x/sync/errgroup"

	"github.com/runm-project/runm/libmitosis"
)

func main() {
	var node libmitosis.Node
	flag.StringVar(&node.Dir, "node", "", "runm's --node")
	flag.StringVar(&node.Root, "root", "", "runm's --root")
	flag.Parse()
	if flag.NArg() < 2 {
		log.Fatal("usage: map [-node DIR] [-root DIR] CONTAINER REQUEST...")
	}
	if err := mapRequests(context.Background(), node, flag.Arg(0), flag.Args()[1:]); err != nil {
		log.Fatal(err)
	}
}

func mapRequests(ctx context.Context, node libmitosis.Node, parent string, requests []string) (err error) {
	ref, err := node.Prepare(ctx, parent, libmitosis.PrepareOptions{})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, node.Reclaim(ctx, ref)) }()

	answers := make([][]byte, len(requests))
	children, childCtx := errgroup.WithContext(ctx)
	for i, request := range requests {
		children.Go(func() (err error) {
			answers[i], err = ask(childCtx, node, ref, request)
			return err
		})
	}
	if err := children.Wait(); err != nil {
		return err
	}
	for i, answer := range answers {
		fmt.Printf("%s: %s", requests[i], answer)
	}
	return nil
}

// ask returns all that a new child prints, given one request.
func ask(ctx context.Context, node libmitosis.Node, ref, request string) ([]byte, error) {
	stdin, toChild, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	defer stdin.Close()
	go func() {
		defer toChild.Close()
		fmt.Fprintln(toChild, request)
	}()
	fromChild, stdout, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	defer fromChild.Close()

	child, err := node.Fork(ctx, ref, libmitosis.ForkOptions{Stdin: stdin, Stdout: stdout, Stderr: os.Stderr})
	stdout.Close()
	if err != nil {
		return nil, err
	}
	answer, readErr := io.ReadAll(fromChild)
	status, err := child.Wait()
	if err == nil && status != 0 {
		err = fmt.Errorf("the child for %q exited with status %d", request, status)
	}
	return answer, errors.Join(err, readErr)
}
