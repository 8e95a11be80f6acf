// Package host describes this machine: what a program can come to depend on,
// and its cgroups. It imports only procfs.
package host

import (
	"slices"
	"strings"
	"sync"

	"github.com/runm-project/runm/internal/procfs"
)

func cpuid(leaf, subleaf uint32) (eax, ebx uint32)

// instructionSets are the beginnings of the flags in /proc/cpuinfo that name
// instructions which a program may have chosen to use.
var instructionSets = []string{
	"abm", "adx", "aes", "amx_", "avx", "bmi", "clflushopt", "clwb", "clzero", "cx16", "f16c", "fma",
	"fsgsbase", "gfni", "movbe", "movdir", "pclmulqdq", "pni", "popcnt", "rdpid", "rdrand", "rdseed",
	"rdtscp", "rtm", "serialize", "sha", "sse", "ssse3", "vaes", "vpclmulqdq", "waitpkg", "xop",
	"xsavec", "xsaveopt",
}

// CPUFeatures returns the processor's instruction set extensions.
var CPUFeatures = sync.OnceValues(func() ([]string, error) {
	info := procfs.Dir("/proc").Record("cpuinfo")
	features := slices.DeleteFunc(strings.Fields(info.Text("flags")), func(flag string) bool {
		return !slices.ContainsFunc(instructionSets, func(set string) bool { return strings.HasPrefix(flag, set) })
	})
	return features, info.Err()
})

// Component is the place of one kind of register in an XSAVE area.
type Component struct {
	Offset, Size int
}

// XSave returns this processor's XSAVE components above SSE, by their bit.
// CPUID traps in a virtual machine, so it is asked once.
var XSave = sync.OnceValue(func() map[uint32]Component {
	const leaf = 0xd
	components := make(map[uint32]Component)
	supported, _ := cpuid(leaf, 0)
	for bit := uint32(2); bit < 32; bit++ {
		if supported&(1<<bit) != 0 {
			size, offset := cpuid(leaf, bit)
			components[bit] = Component{Offset: int(offset), Size: int(size)}
		}
	}
	return components
})

// Where things lie in every XSAVE area.
const (
	XSaveInUse    = 512 // the bitmap of components in use
	XSaveExtended = 576 // the first component above SSE
)
