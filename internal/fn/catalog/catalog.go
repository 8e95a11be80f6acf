// Package catalog keeps the apps, functions, triggers and workflows, by Fn's rules.
// Of the gateway it imports call, dag and image.
//
// An app and all that is in it are one record, under the app's name. So every change
// is one compare-and-swap, and no store needs transactions.
package catalog

import (
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"sync"
	"sync/atomic"

	"github.com/runm-project/runm/internal/fn/call"
)

// A record is this byte, and then JSON.
const recordVersion = 1

// maxRecord is below etcd's limit on a request.
const maxRecord = 1 << 20

// Store holds records. Each has a stamp, which is never zero, and is new after each
// change.
type Store interface {
	// Stamps lists the records.
	Stamps(ctx context.Context) (map[string]int64, error)
	// Get returns a zero stamp for a record that is missing.
	Get(ctx context.Context, name string) (value []byte, stamp int64, err error)
	// Swap replaces a record, or with nil deletes it, if it still has that stamp.
	Swap(ctx context.Context, name string, stamp int64, value []byte) (swapped bool, err error)
}

// record is an app with its contents. One that is in a View never changes.
type record struct {
	App       App                 `json:"app"`
	Fns       map[string]Fn       `json:"fns"`       // by id
	Triggers  map[string]Trigger  `json:"triggers"`  // by id
	Workflows map[string]Workflow `json:"workflows"` // by name
	// Updates counts the updates of each function, by id.
	Updates map[string]int `json:"updates"`

	stamp int64
}

func newRecord() *record {
	return &record{Fns: map[string]Fn{}, Triggers: map[string]Trigger{}, Workflows: map[string]Workflow{}, Updates: map[string]int{}}
}

// Catalog is a Store, and a copy of it in memory.
type Catalog struct {
	store      Store
	view       atomic.Pointer[View]
	refreshing sync.Mutex
}

// New returns a catalog whose View is empty until the first Refresh.
func New(store Store) *Catalog {
	c := &Catalog{store: store}
	c.view.Store(newView(nil))
	return c
}

// View returns the catalog as it was last read.
func (c *Catalog) View() *View { return c.view.Load() }

// Refresh returns the catalog as it is now.
func (c *Catalog) Refresh(ctx context.Context) (*View, error) {
	stamps, err := c.store.Stamps(ctx)
	if err != nil {
		return nil, err
	}
	if v := c.View(); maps.EqualFunc(v.records, stamps, func(r *record, stamp int64) bool { return r.stamp == stamp }) {
		return v, nil
	}

	// They are listed again under the lock, or an older view might replace a newer.
	c.refreshing.Lock()
	defer c.refreshing.Unlock()
	if stamps, err = c.store.Stamps(ctx); err != nil {
		return nil, err
	}
	records := make(map[string]*record)
	for name, stamp := range stamps {
		r := c.View().records[name]
		if r == nil || r.stamp != stamp {
			if r, err = c.read(ctx, name); err != nil {
				return nil, err
			}
		}
		if r.stamp != 0 {
			records[name] = r
		}
	}
	v := newView(records)
	c.view.Store(v)
	return v, nil
}

// read returns a record of the caller's own, which is empty if it is missing.
func (c *Catalog) read(ctx context.Context, name string) (*record, error) {
	value, stamp, err := c.store.Get(ctx, name)
	r := newRecord()
	if r.stamp = stamp; err != nil || stamp == 0 {
		return r, err
	}
	if len(value) == 0 {
		return nil, fmt.Errorf("the record of the app %s is empty; delete it", name)
	}
	if value[0] != recordVersion {
		return nil, fmt.Errorf("the record of the app %s has version %d, and this gateway reads version %d; upgrade it", name, value[0], recordVersion)
	}
	if err := json.Unmarshal(value[1:], r); err != nil {
		return nil, fmt.Errorf("the record of the app %s is damaged: %w", name, err)
	}
	return r, nil
}

// change edits the record of that name, again if another did meanwhile. A record
// that is left without an app is deleted.
func (c *Catalog) change(ctx context.Context, name string, edit func(*record) error) error {
	for swapped := false; !swapped; {
		r, err := c.read(ctx, name)
		if err != nil {
			return err
		}
		if err := edit(r); err != nil {
			return err
		}
		value, err := r.encode()
		if err != nil {
			return err
		}
		if swapped, err = c.store.Swap(ctx, name, r.stamp, value); err != nil {
			return err
		}
	}
	_, _ = c.Refresh(ctx) // The change is made, and the next refresh will show it.
	return nil
}

// changeOwner edits the record that has the app, function or trigger of that id.
func (c *Catalog) changeOwner(ctx context.Context, id string, missing error, edit func(*record) error) error {
	v, err := c.Refresh(ctx)
	if err != nil {
		return err
	}
	owner := v.owners[id]
	if owner == nil {
		return missing
	}
	return c.change(ctx, owner.App.Name, func(r *record) error {
		if r.App.ID != owner.App.ID {
			return missing
		}
		return edit(r)
	})
}

func (r *record) encode() ([]byte, error) {
	if r.App.ID == "" {
		return nil, nil
	}
	text, err := json.Marshal(r)
	if len(text) > maxRecord {
		return nil, call.Errorf(http.StatusBadRequest, "An app with all that is in it may take %d bytes; use another app", maxRecord)
	}
	return append([]byte{recordVersion}, text...), err
}
