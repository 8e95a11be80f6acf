//go:build !amd64

package main

import (
	"fmt"
	"os"

	"github.com/runm-project/runm/internal/control"
)

// What captures and resumes a process builds only for x86-64.
func main() {
	fmt.Fprintln(os.Stderr, "mitosisd:", control.RequireArch())
	os.Exit(1)
}
