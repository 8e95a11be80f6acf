package descriptor

import "fmt"

// Pipe is a pipe or a FIFO. In a child, an end that no File names is closed.
type Pipe struct {
	// Path is empty but for a FIFO.
	Path     string `cbor:",omitempty"`
	Capacity int
	// Buffered has what each read would return: all of it, or a packet.
	Buffered [][]byte
	// Access is nil if it is as the bundle's user would make it.
	Access *Access `cbor:",omitempty"`
	// HungUp is set if a FIFO's readers have seen its last writer go.
	HungUp bool `cbor:",omitempty"`
}

func (d *Descriptor) validatePipes() error {
	for _, p := range d.Pipes {
		var size int
		for _, chunk := range p.Buffered {
			size += len(chunk)
		}
		if p.Capacity < 1 || size > p.Capacity {
			return fmt.Errorf("a pipe of %d bytes holds %d", p.Capacity, size)
		}
		if p.Path != "" {
			if err := validatePath(p.Path); err != nil {
				return err
			}
		}
	}
	return nil
}
