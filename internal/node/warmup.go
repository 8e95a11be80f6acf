package node

import (
	"encoding/json"

	"github.com/runm-project/runm/internal/child"
	"github.com/runm-project/runm/internal/descriptor"
	"github.com/runm-project/runm/internal/host"
)

// warmUp does what is done once in a process, so that the node's first prepare or
// fork need not. Any error comes again then.
func warmUp() {
	child.WarmUp()
	_, _ = json.Marshal(savedBlueprint{})
	_, _ = host.CPUFeatures()
	_, _ = host.VDSODigest()
	host.XSave()
	empty := descriptor.Descriptor{Processes: []descriptor.Process{{Threads: make([]descriptor.Thread, 1)}}}
	if encoded, err := empty.Encode(); err == nil {
		_, _ = descriptor.Decode(encoded)
	}
}
