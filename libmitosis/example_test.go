package libmitosis_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"

	"github.com/runm-project/runm/libmitosis"
)

// Makes a seed of the running container "web", and runs one child of it.
func Example() {
	ctx := context.Background()
	ref, err := libmitosis.Prepare(ctx, "web", libmitosis.PrepareOptions{})
	if err != nil {
		log.Fatal(err)
	}
	child, err := libmitosis.Fork(ctx, ref, libmitosis.ForkOptions{Stdout: os.Stdout})
	if err != nil {
		log.Fatal(err)
	}
	// The child keeps the seed's memory for as long as it needs it.
	if err := libmitosis.Reclaim(ctx, ref); err != nil {
		log.Fatal(err)
	}
	fmt.Println(child.Wait())
}

// Forks from a seed of another node, whose ref is in the environment.
func ExampleFork_remote() {
	child, err := libmitosis.Fork(context.Background(), os.Getenv("REF"), libmitosis.ForkOptions{Bundle: "/srv/web"})
	if errors.Is(err, libmitosis.ErrExpired) {
		log.Fatal("the seed must be prepared again")
	}
	if err != nil {
		log.Fatal(err)
	}
	if _, err := child.Wait(); errors.Is(err, libmitosis.ErrKilled) {
		log.Fatal(err)
	}
}
