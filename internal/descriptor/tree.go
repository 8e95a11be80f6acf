package descriptor

import (
	"fmt"

	"github.com/runm-project/runm/internal/lineage"
)

// MaxProcesses is the most that a seed can have, zombies apart.
const MaxProcesses = 1 << 14

// Place is where a process stands in the tree.
type Place struct {
	lineage.Kin
	// ExitSignal is what its parent gets when it ends.
	ExitSignal int
}

// Zombie is a process that has ended, and that its parent has not waited for.
type Zombie struct {
	Place
	Name string
	// Status is what wait(2) gives.
	Status uint32
	Creds  *Creds
}

// Places returns those of the processes, and then those of the zombies.
func (d *Descriptor) Places() []Place {
	var places []Place
	for i := range d.Processes {
		places = append(places, d.Processes[i].Place)
	}
	for _, z := range d.Zombies {
		places = append(places, z.Place)
	}
	return places
}

// Lineage returns the steps by which init grows into the tree.
func (d *Descriptor) Lineage() ([]lineage.Step, error) {
	var tree []lineage.Kin
	for _, place := range d.Places() {
		tree = append(tree, place.Kin)
	}
	return lineage.Plan(tree)
}

// Threads counts the threads of all processes.
func (d *Descriptor) Threads() (n int) {
	for i := range d.Processes {
		n += len(d.Processes[i].Threads)
	}
	return n
}

func (d *Descriptor) validateTree() error {
	if len(d.Processes) == 0 || len(d.Processes) > MaxProcesses || len(d.Zombies) > MaxProcesses {
		return fmt.Errorf("it has %d processes and %d zombies; the limit is %d of each", len(d.Processes), len(d.Zombies), MaxProcesses)
	}
	ended := make(map[int]bool)
	for _, z := range d.Zombies {
		ended[z.ID] = true
	}
	for _, p := range d.Places() {
		if max(p.ID, p.Group, p.Session) > maxThreadID || p.ExitSignal < 0 || p.ExitSignal > MaxSignal || ended[p.Parent] {
			return fmt.Errorf("process %d has a bad id, parent or exit signal", p.ID)
		}
	}
	_, err := d.Lineage()
	return err
}
