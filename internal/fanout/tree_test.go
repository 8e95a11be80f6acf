package fanout

import (
	"math/rand/v2"
	"strconv"
	"testing"
)

// cluster is nodes that join one tree. A node's id is its rank, and its address if it serves.
type cluster struct {
	Tree[int]
	addrs map[int]string
}

func (c *cluster) join(id int, serves bool) {
	if c.addrs == nil {
		c.addrs = make(map[int]string)
	}
	if c.addrs[id] = ""; serves {
		c.addrs[id] = strconv.Itoa(id)
	}
	c.Place(id, c.addrs[id], uint64(id))
}

// shape follows the sources that each node is given. Each node reads a page once,
// so its load is the number of those that read from it.
func (c *cluster) shape(t *testing.T) (depth, originLoad, mostLoad int) {
	t.Helper()
	parents, load := make(map[int]int), make(map[int]int)
	for id, addr := range c.addrs {
		if sources := c.Place(id, addr, uint64(id)); len(sources) > 0 {
			parents[id], _ = strconv.Atoi(sources[0])
		}
		if parent := parents[id]; parent >= id || parent != 0 && c.addrs[parent] == "" {
			t.Fatalf("node %d reads from %d", id, parent)
		}
		load[parents[id]]++
		mostLoad = max(mostLoad, load[parents[id]])
	}
	for id := range c.addrs {
		hops := 0
		for ; id != 0; id = parents[id] {
			hops++
		}
		depth = max(depth, hops)
	}
	return depth, load[0], mostLoad
}

func TestSimulatedFanOut(t *testing.T) {
	for nodes, want := range map[int]int{32: 4, 1000: 7} {
		var c cluster
		for id := 1; id <= nodes; id++ {
			c.join(id, true)
		}
		depth, origin, most := c.shape(t)
		t.Logf("%d nodes: depth %d, the origin sends %d copies, and no node more than %d", nodes, depth, origin, most)
		if depth != want || origin != 2 || most != 3 {
			t.Error("that is not the tree that was meant")
		}
	}
}

func TestSimulatedChurn(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	var c cluster
	var worst [3]int
	for id := 1; id <= 3000; id++ {
		c.join(id, random.IntN(10) > 0)
		if victim := 1 + random.IntN(id); id > 1000 {
			c.Remove(victim)
			delete(c.addrs, victim)
		}
		if id%100 == 0 {
			depth, origin, most := c.shape(t)
			worst = [3]int{max(worst[0], depth), max(worst[1], origin), max(worst[2], most)}
		}
	}
	t.Logf("at worst: depth %d, the origin sends %d copies, and no node more than %d", worst[0], worst[1], worst[2])
	if worst[0] > 14 || worst[1] > 3 || worst[2] > 8 {
		t.Error("the tree has grown out of shape")
	}
}

func TestNodesThatServeNobodyAreSpread(t *testing.T) {
	var c cluster
	for id := 1; id <= 22; id++ {
		c.join(id, id <= 2)
	}
	if depth, origin, most := c.shape(t); depth != 2 || origin != 2 || most != 10 {
		t.Errorf("depth %d, loads %d and %d", depth, origin, most)
	}
}
