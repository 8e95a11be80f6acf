package node

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/runm-project/runm/internal/capture"
	"github.com/runm-project/runm/internal/engine"
	"github.com/runm-project/runm/internal/kmod"
	"github.com/runm-project/runm/internal/ledger"
	"github.com/runm-project/runm/internal/ref"
	"github.com/runm-project/runm/internal/span"
	"github.com/runm-project/runm/internal/store"
	"github.com/runm-project/runm/internal/transport"
)

const seedKind = "seed"

// savedSeed begins a seed's record.
type savedSeed struct {
	Ref        string
	Serial     uint64
	Copied     bool
	Descriptor []byte
	Layers     []savedLayer

	Frozen    *capture.Saved
	Ancestor  ref.ID
	Blueprint []byte
	Program   string
	Held      span.Set
	Shadows   []savedShadow

	Latest savedLife
}

// savedLayer is a store's record, or the seed that lends it.
type savedLayer struct {
	Store  ledger.FD
	Lender ref.ID
}

type savedShadow struct {
	FD    ledger.FD
	Files span.Set
}

// savedLife is each change to the record. It replaces the last, but for a working
// set that it leaves out.
type savedLife struct {
	Life          life
	Gone          string
	Keepers       []transport.Keeper
	HasHolders    bool
	Read, Written span.Set
}

func (s *seed) currentLife(withWorkingSet bool) savedLife {
	l := savedLife{Life: s.life, HasHolders: len(s.holders) > 0}
	if s.gone != nil {
		l.Gone = s.gone.Error()
	}
	for _, end := range []error{ref.ErrReclaimed, ref.ErrExpired} {
		if errors.Is(s.gone, end) {
			l.Gone = end.Error()
		}
	}
	for _, k := range s.keepers {
		l.Keepers = append(l.Keepers, k.Keeper)
	}
	if withWorkingSet {
		s.recorded = s.memory.WorkingSet.Bytes()
		l.Read, l.Written = s.memory.WorkingSet.Pages()
	}
	return l
}

// noteLife is called under the lock.
func (s *seed) noteLife() error {
	if s.record == nil {
		return nil
	}
	err := s.record.Append(s.currentLife(s.recorded != s.memory.WorkingSet.Bytes()))
	s.record.Compact(func() any { return s.state() })
	return err
}

// state is called under the lock, once the stores have been saved.
func (s *seed) state() savedSeed {
	saved := savedSeed{
		Ref: s.ref.Secret(), Serial: s.serial, Copied: s.copied, Descriptor: s.encoded,
		Blueprint: s.blueprint.encode(), Program: s.program, Held: s.held, Latest: s.currentLife(true),
	}
	for i, lender := range s.lenders {
		if lender != nil {
			saved.Layers = append(saved.Layers, savedLayer{Lender: lender.ref.ID})
		} else {
			record, _ := s.memory.Layer(i).Store.Save() // It has one by now.
			saved.Layers = append(saved.Layers, savedLayer{Store: record})
		}
	}
	if s.frozen != nil {
		saved.Frozen = s.frozen.Save()
	}
	if s.ancestor != nil {
		saved.Ancestor = s.ancestor.ref.ID
	}
	for _, shadow := range s.shadows {
		saved.Shadows = append(saved.Shadows, savedShadow{ledger.Of(shadow.File()), shadow.files})
	}
	return saved
}

// save puts a seed that is complete into the ledger.
func (n *node) save(s *seed) (err error) {
	for _, layer := range s.ownLayers() {
		if _, err := s.memory.Layer(layer).Store.Save(); err != nil {
			return err
		}
	}
	s.serial = n.seeds.serials.Add(1)
	s.update(func() { s.record, err = ledger.New(seedKind, s.state()) })
	return err
}

// inheritSeeds takes over the last daemon's seeds, each after those that it uses.
func (n *node) inheritSeeds(estate *ledger.Estate) (starts []func(), _ error) {
	var all []savedSeed
	for _, left := range estate.All(seedKind) {
		var saved savedSeed
		changes, err := ledger.Read[savedLife](left, &saved)
		if err != nil {
			return nil, err
		}
		for _, next := range changes {
			if len(next.Read)+len(next.Written) == 0 {
				next.Read, next.Written = saved.Latest.Read, saved.Latest.Written
			}
			saved.Latest = next
		}
		all = append(all, saved)
	}
	slices.SortFunc(all, func(a, b savedSeed) int { return cmp.Compare(a.Serial, b.Serial) })
	for _, saved := range slices.CompactFunc(all, func(a, b savedSeed) bool { return a.Serial == b.Serial }) {
		s, err := n.inheritSeed(estate, &saved)
		if err != nil {
			return nil, fmt.Errorf("seed %s: %w", ref.Redact(saved.Ref), err)
		}
		n.seeds.add(s)
		_ = n.seeds.label(s, s.Name, false)
		starts = append(starts, func() { n.revive(s) })
	}
	return starts, nil
}

func (n *node) inheritSeed(estate *ledger.Estate, saved *savedSeed) (*seed, error) {
	r, err := ref.Parse(saved.Ref)
	if err != nil {
		return nil, err
	}
	s := n.newSeed(r)
	s.copied, s.program, s.held = saved.Copied, saved.Program, saved.Held
	n.inheritLife(s, &saved.Latest)
	if s.blueprint, err = decodeBlueprint(saved.Blueprint); err != nil {
		return nil, err
	}
	if err := s.setDescriptor(saved.Descriptor); err != nil {
		return nil, err
	}
	var ancestors *engine.Memory
	if s.ancestor = n.seeds.byID(saved.Ancestor); s.ancestor != nil {
		s.ancestor.users, ancestors = s.ancestor.users+1, s.ancestor.memory
		s.onFree(s.ancestor.release)
	}

	layers := make([]engine.Layer, len(saved.Layers))
	for i, layer := range saved.Layers {
		if lender := n.seeds.byID(layer.Lender); lender != nil {
			lender.users++
			s.onFree(lender.release)
			layers[i] = s.borrow(i, lender)
			continue
		}
		pages, err := store.Recover(estate, layer.Store, n.engine.CacheIn)
		if err != nil {
			return nil, err
		}
		layers[i] = n.own(s, i, pages)
	}
	if saved.Frozen != nil {
		if s.frozen, err = capture.Recover(estate, saved.Frozen, s.descriptor, layers[0].Store, ancestors); err != nil {
			return nil, err
		}
		s.onFree(s.frozen.Close)
		layers[0].Source, layers[0].Held = s.frozen, n.module != nil
	}
	for _, shadow := range saved.Shadows {
		if s.LetGo {
			break
		}
		file, err := estate.File(shadow.FD)
		if err != nil {
			return nil, err
		}
		s.shadows = append(s.shadows, heldShadow{kmod.ShadowIn(file), shadow.Files})
	}
	s.memory = engine.NewMemory(s.descriptor, layers)
	s.memory.WorkingSet.Adopt(saved.Latest.Read, saved.Latest.Written)
	n.limitStore(s)
	return s, errors.Join(n.guardShadows(s), n.save(s))
}

func (n *node) inheritLife(s *seed, saved *savedLife) {
	if s.life = saved.Life; saved.Gone != "" {
		s.gone = errors.New(saved.Gone)
	}
	for _, end := range []error{ref.ErrReclaimed, ref.ErrExpired} {
		if saved.Gone == end.Error() {
			s.gone = end
		}
	}
	// The other nodes have one lease in which to be heard again.
	now := time.Now()
	for _, k := range saved.Keepers {
		s.keepers[k.Addr] = &keeper{Keeper: k, named: now, heard: now}
	}
	if saved.HasHolders {
		s.holdForOthers(n.config.Lease)
	}
}

// revive starts the work on a seed that was inherited.
func (n *node) revive(s *seed) {
	if s.frozen != nil {
		n.keep(s, time.Now())
	}
	if s.copied { // Its links have gone with the last daemon.
		if err := n.route(s, nil); err != nil {
			n.log.Warn("a seed's routes are out of date", "seed", s.ref.ID, "error", err)
		}
	}
	if s.Charged {
		n.replicate(s)
	}
	n.background.Go(func() { n.tend(s, true) })
}
