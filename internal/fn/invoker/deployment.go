package invoker

import (
	"context"
	"crypto/rand"
	"errors"
	"net/http"
	"os"
	"path/filepath"
	"sync/atomic"
	"time"

	"golang.org/x/sync/singleflight"

	"github.com/runm-project/runm/internal/fn/call"
)

const (
	pullTimeout    = 10 * time.Minute
	cleanupTimeout = 30 * time.Second
)

// deployment is what this node has of one revision of a function.
type deployment struct {
	*Invoker
	function call.Function
	users    atomic.Int64 // grows only under the invoker's lock
	cache    *cache

	flights singleflight.Group
	built   atomic.Bool
	bundle  string // the directory, once it is built
	seed    string // its flight's alone, while there are users
}

// use returns a function's deployment, which lasts at least until release.
func (v *Invoker) use(f call.Function) *deployment {
	v.mu.Lock()
	defer v.mu.Unlock()
	d := v.deployments[f.Revision]
	if d == nil {
		d = &deployment{Invoker: v, function: f}
		d.cache, v.deployments[f.Revision] = newCache(d), d
	}
	d.users.Add(1)
	v.background.Add(1)
	return d
}

func (d *deployment) release() {
	d.users.Add(-1)
	d.background.Done()
}

// share does some work once for all who ask meanwhile. It goes on if they give up.
func (d *deployment) share(ctx context.Context, name string, work func() (string, error)) (string, error) {
	done := make(chan singleflight.Result, 1)
	d.use(d.function)
	go func() {
		defer d.release()
		done <- <-d.flights.DoChan(name, func() (any, error) { return work() })
	}()
	select {
	case result := <-done:
		return result.Val.(string), result.Err
	case <-ctx.Done():
		return "", context.Cause(ctx)
	}
}

// takeTurn waits for the bundle, and only then for a slot: a pull may take minutes.
func (d *deployment) takeTurn(ctx context.Context) (free func(), _ error) {
	if !d.built.Load() {
		if _, err := d.share(ctx, "bundle", d.build); err != nil {
			return nil, err
		}
	}
	return d.slots.take(ctx, d.function)
}

// build makes the bundle. A failure is not remembered.
func (d *deployment) build() (string, error) {
	if d.built.Load() {
		return d.bundle, nil
	}
	dir := filepath.Join(d.config.Dir, rand.Text())
	if err := os.Mkdir(dir, 0o700); err != nil {
		return "", err
	}
	ctx, cancel := context.WithTimeout(d.ctx, pullTimeout)
	defer cancel()
	if err := d.config.Images.Build(ctx, dir, d.function); err != nil {
		d.removeBundle(dir)
		return "", call.OnNode.Errorf(http.StatusBadGateway, "Container failed to initialize: %v", err)
	}
	d.bundle = dir
	d.built.Store(true)
	return dir, nil
}

// Retire removes what the node has of obsolete revisions, and returns those. One
// that is in use is left for the next time.
func (v *Invoker) Retire(obsolete func(revision string) bool) (revisions []string) {
	var retired []*deployment
	v.mu.Lock()
	for revision, d := range v.deployments {
		if d.users.Load() == 0 && obsolete(revision) {
			delete(v.deployments, revision)
			retired, revisions = append(retired, d), append(revisions, revision)
		}
	}
	v.mu.Unlock()

	for _, d := range retired {
		d.cache.empty()
		if d.seed != "" {
			v.reclaim(d.seed)
		}
		if d.bundle != "" {
			v.removeBundle(d.bundle)
		}
	}
	return revisions
}

func (v *Invoker) removeBundle(dir string) {
	ctx, cancel := context.WithTimeout(context.Background(), cleanupTimeout)
	defer cancel()
	if err := v.config.Images.Remove(ctx, dir); err != nil {
		v.config.Log.Warn("a bundle could not be removed", "error", err)
	}
}

// sweep removes what an invoker that was killed has left. Its children died with it,
// and its seeds expire.
func (v *Invoker) sweep() {
	containers, err := filepath.Glob(filepath.Join(v.config.Node.Root, v.coldPrefix()+"*"))
	for _, state := range containers {
		v.deleteCold(filepath.Base(state))
	}
	bundles, readErr := os.ReadDir(v.config.Dir)
	for _, bundle := range bundles {
		v.removeBundle(filepath.Join(v.config.Dir, bundle.Name()))
	}
	if err := errors.Join(err, readErr); err != nil {
		v.config.Log.Warn("what the last gateway has left could not be found", "error", err)
	}
}
