package main

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/runm-project/runm/internal/testbed"
)

// A narrator prints the demo as a terminal session, with names in place of the
// ref, which is a secret, and of the bundle's long path.
type narrator struct {
	ref, bundle string
	steps       int
}

func (n *narrator) step(format string, args ...any) {
	n.steps++
	fmt.Printf("\n%d. %s\n", n.steps, fmt.Sprintf(format, args...))
}

func (n *narrator) show(on *testbed.Node, args ...string) {
	args = slices.Clone(args)
	for i, arg := range args {
		switch arg {
		case n.ref:
			args[i] = "$REF"
		case n.bundle:
			args[i] = "$BUNDLE"
		}
	}
	fmt.Printf("   %s# runm %s\n", on.Name, strings.Join(args, " "))
}

func (n *narrator) say(format string, args ...any) {
	fmt.Printf("     %s\n", fmt.Sprintf(format, args...))
}

func duration(d time.Duration) string {
	if d >= time.Second {
		return fmt.Sprintf("%.2f s", d.Seconds())
	}
	return fmt.Sprintf("%.1f ms", 1000*d.Seconds())
}

func size(bytes int64) string {
	switch {
	case bytes >= 1<<30:
		return fmt.Sprintf("%.1f GiB", float64(bytes)/(1<<30))
	case bytes >= 1<<20:
		return fmt.Sprintf("%d MiB", bytes>>20)
	}
	return fmt.Sprintf("%d KiB", bytes>>10)
}
