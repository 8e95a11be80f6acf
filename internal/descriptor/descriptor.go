// Package descriptor is the part of a seed that is not pages: plain data, its
// versioned encoding, and the checks that untrusted input must pass. It
// imports only lineage and span.
//
// Each kind of state has a file of the same name here, in capture, which reads
// it from a parent, and in resume, which gives it to a child.
package descriptor

import (
	"bytes"
	"errors"
	"fmt"
	"path"
	"strings"
	"time"

	"github.com/fxamacker/cbor/v2"
)

// Descriptor is a parent at the instant of its prepare.
type Descriptor struct {
	Parent Parent
	Host   Host

	// Layers hold the seed's pages. The first is its own, and the others are
	// its ancestors'.
	Layers  []LayerID
	Extents []Extent

	MappedFiles []MappedFile
	Files       []File
	Pipes       []Pipe
	Sockets     []Socket
	Nameless    []Nameless
	IPC         IPC
	Terminals   []Terminal `cbor:",omitempty"`
	Console     *Console   `cbor:",omitempty"`

	Written []Written
	// Overlays identifies those that were the roots of the parent and of its
	// ancestors.
	Overlays []string

	// Processes begins with the container's init. Each comes after its parent.
	Processes []Process
	Zombies   []Zombie
}

// Parent describes the container for people. It grants a child nothing.
type Parent struct {
	ID       string
	Args     []string
	Cwd      string
	UID, GID uint32
}

// Host is what the program may have learned about its machine.
type Host struct {
	CPUFeatures []string
	VDSO        Digest
	// The clocks, as the program saw them.
	Monotonic, Boottime time.Duration
}

// Digest is a SHA-256.
type Digest [32]byte

const (
	magic   = "runm-descriptor"
	version = 1

	maxLayers = 1 << 16
)

// Encode returns d as magic, a version byte and CBOR.
func (d *Descriptor) Encode() ([]byte, error) {
	// Paths and names are bytes, and need not be UTF-8.
	mode, err := cbor.EncOptions{String: cbor.StringToByteString}.EncMode()
	if err != nil {
		return nil, err
	}
	b := bytes.NewBuffer(append([]byte(magic), version))
	head := b.Len()
	if err := mode.NewEncoder(b).Encode(d); err != nil {
		return nil, err
	}
	return b.Bytes(), checkSize(b.Bytes()[head:])
}

// Decode reads what Encode wrote, and checks it.
func Decode(b []byte) (*Descriptor, error) {
	b, ok := bytes.CutPrefix(b, []byte(magic))
	if !ok || len(b) == 0 {
		return nil, errors.New("not a seed's descriptor")
	}
	if b[0] != version {
		return nil, fmt.Errorf("the descriptor has version %d, and this runm reads version %d; upgrade this node", b[0], version)
	}
	if err := checkSize(b[1:]); err != nil {
		return nil, err
	}
	mode, err := cbor.DecOptions{
		// No list may be spelled in a way that checkSize does not see.
		FieldNameMatching: cbor.FieldNameMatchingCaseSensitive, IndefLength: cbor.IndefLengthForbidden, TagsMd: cbor.TagsForbidden,
		MaxArrayElements: maxEncoded, MaxMapPairs: MaxSignal,

		ByteStringToString: cbor.ByteStringToStringAllowed,
		// State that this version can't restore must not be dropped in silence.
		ExtraReturnErrors: cbor.ExtraDecErrorUnknownField,
	}.DecMode()
	if err != nil {
		return nil, err
	}
	d := new(Descriptor)
	if err := mode.Unmarshal(b[1:], d); err != nil {
		return nil, fmt.Errorf("the descriptor is damaged, or from a newer runm: %w", err)
	}
	if err := d.Validate(); err != nil {
		return nil, fmt.Errorf("invalid descriptor: %w", err)
	}
	return d, nil
}

// Validate checks all that resume takes for granted.
func (d *Descriptor) Validate() error {
	if err := d.validateTree(); err != nil {
		return err
	}
	for i := range d.Processes {
		p := &d.Processes[i]
		if err := errors.Join(d.validateMemory(&p.Memory), d.validateFDs(p.FDs), p.validate()); err != nil {
			return fmt.Errorf("process %d: %w", p.ID, err)
		}
	}
	return errors.Join(
		d.validateExtents(),
		d.validateMappedFiles(),
		d.validateFiles(),
		d.validateNameless(),
		d.validateIPC(),
		d.validatePipes(),
		d.validateTerminals(),
		d.validateRings(),
		d.validateSockets(),
		d.validateWritten(),
	)
}

func validatePath(p string) error {
	if !path.IsAbs(p) || path.Clean(p) != p || strings.ContainsRune(p, 0) {
		return fmt.Errorf("%.4096q is not a clean absolute path", p)
	}
	return nil
}
