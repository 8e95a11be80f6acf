package integration

import (
	"bytes"
	"context"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/opencontainers/runtime-spec/specs-go"

	"github.com/runm-project/runm/internal/archive"
	"github.com/runm-project/runm/internal/descriptor"
	"github.com/runm-project/runm/internal/host"
	"github.com/runm-project/runm/internal/span"
	"github.com/runm-project/runm/internal/stored"
)

func TestStoredSeedImportsAndForks(t *testing.T) {
	node, file := newNode(t), filepath.Join(t.TempDir(), "seed")
	importSeed := func(b []byte) result {
		must(t, os.WriteFile(file, b, 0o600))
		return node.Runm("seed", "import", file)
	}
	sample := stored.Read(t, "stored/seed.b64")

	child := node.Fork(importSeed(ofThisMachine(t, sample)).OK(), newBundle(t, "true"))
	wantSame(t, "what the parent had heard", child.Ask("again"), "stored by runm")
	child.CloseStdin()
	child.ExpectExit(0)

	newer := bytes.Replace(sample, []byte("runm-seed\n\x00\x01"), []byte("runm-seed\n\x00\x02"), 1)
	importSeed(newer).Fails("version 2", "upgrade")
}

// ofThisMachine returns an exported seed that claims this kernel, and no feature of a CPU.
func ofThisMachine(t *testing.T, exported []byte) []byte {
	t.Helper()
	file, err := archive.NewReader(bytes.NewReader(exported))
	must(t, err)
	var pages, changed bytes.Buffer
	must(t, file.Pages(t.Context(), func(_ int, _ span.Set, buf []byte) error {
		_, err := pages.Write(buf)
		return err
	}))

	d, err := descriptor.Decode(file.Head.Descriptor)
	must(t, err)
	d.Host.CPUFeatures = nil
	d.Host.VDSO, err = host.VDSODigest()
	must(t, err)
	fpu := &d.Processes[0].Threads[0].FPU
	fpu.InUse, fpu.Components = fpu.InUse&3, nil // x87 and SSE
	file.Head.Descriptor, err = d.Encode()
	must(t, err)

	must(t, archive.Write(t.Context(), &changed, file.Head, func(_ context.Context, _ int, _ span.Set, buf []byte) error {
		_, err := pages.Read(buf) // They are one chunk.
		return err
	}))
	return changed.Bytes()
}

// The sample is what a child left when its machine went down, with shorter paths.
func TestStoredChildIsListedAndDeleted(t *testing.T) {
	node := newBareNode(t)
	dir := filepath.Join(node.Root, "stored")
	must(t, os.CopyFS(dir, os.DirFS("testdata/stored/child")))
	state := node.State("stored")
	if state.Status != specs.StateStopped || state.Bundle != "/srv/web" || state.Fork == nil || state.Fork.Way != "lean" {
		t.Errorf("its state is %+v", state)
	}
	wantSame(t, "ids", node.Runm("list", "-q").OK(), "stored")

	path := filepath.Join(dir, "fork.json")
	record := readFile(t, path)
	must(t, os.WriteFile(path, []byte(strings.Replace(record, `{"version":1,`, `{"version":2,"way":[],`, 1)), 0o600))
	node.Runm("state", "stored").Fails("version 2", "use the runm that made the container")

	must(t, os.WriteFile(path, []byte(record), 0o600))
	node.Runm("delete", "stored").OK()
	node.Runm("state", "stored").Fails("does not exist")
}
