package descriptor

import "fmt"

// Pipe is an anonymous pipe. In a child, an end that no File names is closed.
type Pipe struct {
	Capacity int
	Buffered []byte
}

func (d *Descriptor) validatePipes() error {
	for _, p := range d.Pipes {
		if p.Capacity < 1 || len(p.Buffered) > p.Capacity {
			return fmt.Errorf("a pipe of %d bytes holds %d", p.Capacity, len(p.Buffered))
		}
	}
	return nil
}
