package engine

import (
	"os"
	"strings"
)

// Without reports whether $RUNM_WITHOUT turns an optimisation off, for the benchmark
// to measure its gain.
func Without(optimisation string) bool {
	return strings.Contains(os.Getenv("RUNM_WITHOUT"), optimisation)
}

var withoutWorkingSets, withoutWindows = Without("working-sets"), Without("windows")
