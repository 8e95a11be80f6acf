package node

import (
	"sync"
	"time"
)

// spareLife is how soon a fork must follow the last of its kind to get a spare.
const spareLife = 2 * time.Second

// spareKind is what the forks that can take one spare have in common.
type spareKind struct {
	seed           *seed
	root, bundle   string
	eager, systemd bool
}

// spareTable has a slot for each kind of fork that the node has just seen. The zero
// value has room for none.
type spareTable struct {
	mu    sync.Mutex
	room  int
	slots map[spareKind]*slot
}

type slot struct {
	expiry *time.Timer
	spare  *spare // nil between a take and a put
}

// take notes a fork. It returns the spare, if any, and whether one has just gone before.
func (t *spareTable) take(kind spareKind) (s *spare, again bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if it := t.slots[kind]; it != nil {
		it.expiry.Reset(spareLife)
		s, it.spare = it.spare, nil
		return s, true
	}
	if len(t.slots) < t.room {
		if t.slots == nil {
			t.slots = make(map[spareKind]*slot)
		}
		t.slots[kind] = &slot{expiry: time.AfterFunc(spareLife, func() { t.drop(func(k spareKind) bool { return k == kind }) })}
	}
	return nil, false
}

// put reports whether there was an empty slot for s.
func (t *spareTable) put(kind spareKind, s *spare) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	it := t.slots[kind]
	if it == nil || it.spare != nil {
		return false
	}
	it.spare = s
	return true
}

// drop ends the slots that match, with their spares.
func (t *spareTable) drop(match func(spareKind) bool) {
	var dropped []*spare
	t.mu.Lock()
	for kind, it := range t.slots {
		if match(kind) {
			it.expiry.Stop()
			delete(t.slots, kind)
			dropped = append(dropped, it.spare)
		}
	}
	t.mu.Unlock()
	for _, s := range dropped {
		s.discard()
	}
}

// close ends all slots, and allows no more.
func (t *spareTable) close() {
	t.mu.Lock()
	t.room = 0
	t.mu.Unlock()
	t.drop(func(spareKind) bool { return true })
}
