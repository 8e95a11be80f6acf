package engine

import (
	"os"
	"strings"
)

// $RUNM_WITHOUT turns optimisations off, for the benchmark to measure their gain.
var (
	withoutWorkingSets = strings.Contains(os.Getenv("RUNM_WITHOUT"), "working-sets")
	withoutWindows     = strings.Contains(os.Getenv("RUNM_WITHOUT"), "windows")
)
