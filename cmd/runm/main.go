// Runm is a container runtime that takes runc's commands, and forks running
// containers.
package main

import (
	"os"

	"github.com/runm-project/runm/internal/cli"
	_ "github.com/runm-project/runm/internal/container/boot"
)

func main() {
	os.Exit(cli.Main(os.Args))
}
