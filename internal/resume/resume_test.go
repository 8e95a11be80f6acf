package resume

import (
	"reflect"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/confine"
	"github.com/runm-project/runm/internal/descriptor"
	"github.com/runm-project/runm/internal/host"
	"github.com/runm-project/runm/internal/span"
	"github.com/runm-project/runm/internal/stub"
)

func TestCredsNeverExceedTheBundles(t *testing.T) {
	const all, setIDs, kill = ^uint64(0), 1<<unix.CAP_SETUID | 1<<unix.CAP_SETGID, 1 << unix.CAP_KILL
	ids := func(id uint32) [4]uint32 { return [4]uint32{id, id, id, id} }
	bundle := func(uid uint32, caps uint64) confine.Creds {
		return confine.Creds{UID: ids(uid), GID: ids(uid), Caps: confine.Caps{Effective: caps, Permitted: caps, Bounding: caps}}
	}
	root := &descriptor.Creds{Groups: []uint32{6}, Effective: all, Permitted: all, Inheritable: all, Bounding: all, Ambient: all}
	worker := &descriptor.Creds{UID: ids(33), GID: ids(33), Bounding: all, NoNewPrivs: true}

	for name, c := range map[string]struct {
		thread       *descriptor.Creds
		bundle, want confine.Creds
	}{
		"unchanged":      {nil, bundle(5, kill), bundle(5, kill)},
		"privileged":     {root, bundle(5, kill), bundle(5, kill)},
		"dropped root":   {worker, bundle(0, setIDs), confine.Creds{UID: ids(33), GID: ids(33), Caps: confine.Caps{Bounding: setIDs}, NoNewPrivs: true}},
		"unreachable id": {worker, bundle(5, 0), confine.Creds{UID: ids(5), GID: ids(5), NoNewPrivs: true}},
	} {
		if got := credsFor(c.thread, c.bundle); !reflect.DeepEqual(got, c.want) {
			t.Errorf("%s: got %+v, want %+v", name, got, c.want)
		}
	}
}

func TestBaseAvoidsTheProgram(t *testing.T) {
	taken := span.Span{Start: stub.DefaultBase + 1<<20, End: stub.DefaultBase + 1<<40}
	d := &descriptor.Descriptor{Processes: []descriptor.Process{{Memory: descriptor.Memory{Mappings: []descriptor.Mapping{{Span: taken}}}}}}
	if base, err := Base(d); err != nil || !stub.Arena(base).Clip(taken).Empty() {
		t.Fatalf("got %#x, %v", base, err)
	}
}

func TestCheckHostNamesWhatDiffers(t *testing.T) {
	vdso, err := host.VDSODigest()
	if err != nil {
		t.Fatal(err)
	}
	check := func(h descriptor.Host) error {
		return CheckHost(&descriptor.Descriptor{Host: h, Processes: make([]descriptor.Process, 1)})
	}
	if err := check(descriptor.Host{VDSO: vdso, CPUFeatures: []string{"sse2"}}); err != nil {
		t.Error(err)
	}
	for cause, h := range map[string]descriptor.Host{
		"lacks avx9000, which": {VDSO: vdso, CPUFeatures: []string{"sse2", "avx9000"}},
		"vDSO differs":         {},
	} {
		if err := check(h); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("want %q, got %v", cause, err)
		}
	}
}

func TestRegistersGoWhereThisProcessorWantsThem(t *testing.T) {
	const pkru = 9
	fpu := &descriptor.FPU{InUse: 1 << pkru, Components: map[uint32][]byte{pkru: []byte("12345678")}}
	for _, offset := range []int{2432, 2688} {
		area := xsaveArea(fpu, map[uint32]host.Component{pkru: {Offset: offset, Size: 8}})
		if got := string(area[offset:]); got != "12345678EXPF" {
			t.Errorf("at %d lies %q", offset, got)
		}
	}
}
