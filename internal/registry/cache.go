package registry

import (
	"bytes"
	"sync"
	"time"

	"github.com/runm-project/runm/internal/ref"
)

const cachedNames = 4096

// A nameCache has the last that this node saw of the names it used most lately.
type nameCache struct {
	mu      sync.Mutex
	entries map[string]sighting
}

type sighting struct {
	name     *Name // nil if it was vacant
	revision int64
	noted    time.Time
}

// note records the answer to a request that was sent at began. Of requests that
// overlap, the revision tells which is newer. It can't be trusted further, for
// it goes back when etcd is restored from a backup.
func (c *nameCache) note(key string, n *Name, revision int64, began time.Time) {
	c.mu.Lock()
	defer c.mu.Unlock()
	old, known := c.entries[key]
	if known && revision < old.revision && began.Before(old.noted) || !known && n == nil {
		return
	}
	if c.entries == nil {
		c.entries = map[string]sighting{}
	}
	if !known && len(c.entries) >= cachedNames {
		c.evict()
	}
	if n != nil {
		n = new(n.clone())
	}
	c.entries[key] = sighting{n, revision, time.Now()}
}

func (c *nameCache) evict() {
	var (
		oldest string
		noted  time.Time
	)
	for key, entry := range c.entries {
		if oldest == "" || entry.noted.Before(noted) {
			oldest, noted = key, entry.noted
		}
	}
	delete(c.entries, oldest)
}

// forget makes the name vacant if it is the seed's.
func (c *nameCache) forget(key string, seed ref.ID) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if entry := c.entries[key]; entry.name != nil && entry.name.Seed == seed {
		c.entries[key] = sighting{nil, entry.revision + 1, time.Now()}
	}
}

func (c *nameCache) last(key string) (Name, bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if n := c.entries[key].name; n != nil {
		return n.clone(), true
	}
	return Name{}, false
}

func (n Name) clone() Name {
	n.Sealed = bytes.Clone(n.Sealed)
	return n
}
