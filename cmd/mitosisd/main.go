//go:build amd64

// Mitosisd is a node's daemon. `runm daemon` executes it, and any runm command
// that needs it starts it.
package main

import (
	"os"

	"github.com/runm-project/runm/internal/daemoncli"
)

func main() {
	os.Exit(daemoncli.Main(os.Args[1:]))
}
