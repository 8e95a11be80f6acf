package invoker

import (
	"context"
	"errors"
	"net/http"
	"time"

	"github.com/runm-project/runm/internal/fn/call"
	"github.com/runm-project/runm/libmitosis"
)

// Seed implements call.Invoker. Callers share one cold start, which goes on if they
// give up.
func (v *Invoker) Seed(ctx context.Context, f call.Function) (string, error) {
	d := v.use(f)
	defer d.release()
	return d.share(ctx, "seed", func() (_ string, err error) {
		if d.seed == "" || v.config.Node.Renew(v.ctx, d.seed) != nil {
			d.seed, err = d.prepare()
		}
		return d.seed, err
	})
}

// prepare starts the function cold, and makes a seed of it as soon as it listens. The
// parent is never sent a call, so the seed holds nothing of one.
func (d *deployment) prepare() (string, error) {
	free, err := d.takeTurn(d.ctx)
	if err != nil {
		return "", err
	}
	defer free()
	parent, err := d.startCold()
	if err != nil {
		return "", err
	}
	defer parent.kill()
	ref, err := d.config.Node.Prepare(d.ctx, parent.id, libmitosis.PrepareOptions{TTL: d.config.SeedTTL})
	if err != nil {
		return "", call.OnNode.Errorf(http.StatusBadGateway,
			`Container failed to initialize: %v; to run %s without forks, annotate it with "mitosis-fn/start": "cache"`, err, d.function.Name)
	}
	d.config.Log.Info("seed is prepared", "function", d.function.Name)
	return ref, nil
}

// fork starts a child, which ends with ctx at the latest.
func (d *deployment) fork(ctx context.Context, l call.Launch) (*container, error) {
	c, output, err := d.newContainer()
	if err != nil {
		return nil, err
	}
	defer output.Close()
	options := libmitosis.ForkOptions{Bundle: d.bundle, Stdout: output, Stderr: output}
	if l.Lease != 0 {
		options.ForkSocket = &libmitosis.PrepareOptions{TTL: l.Lease}
	}

	life, kill := context.WithCancel(ctx)
	child, err := d.config.Node.Fork(life, l.Seed, options)
	if err != nil {
		kill()
		return nil, call.OnNode.Errorf(http.StatusBadGateway, "Container failed to initialize: %v", err)
	}
	c.id, c.pid, c.kill = child.ID, child.Pid, kill
	go func() {
		c.status, c.reason = child.Wait()
		close(c.ended)
	}()
	return c, nil
}

func isGone(err error) bool {
	return errors.Is(err, libmitosis.ErrExpired) || errors.Is(err, libmitosis.ErrReclaimed) || errors.Is(err, libmitosis.ErrUnknown)
}

// Keep renews a seed of any node, whose time to live is lease, until ctx ends, and then
// reclaims it. Close waits for that.
func (v *Invoker) Keep(ctx context.Context, ref string, lease time.Duration) {
	const renewalsPerLease = 4
	v.background.Go(func() {
		defer v.reclaim(ref)
		for {
			select {
			case <-ctx.Done():
				return
			case <-time.After(lease / renewalsPerLease):
				_ = v.config.Node.Renew(ctx, ref) // If it has gone, the call that needs it says so.
			}
		}
	})
}

// reclaim frees a seed of any node. If that fails, the seed is left to expire.
func (v *Invoker) reclaim(ref string) {
	ctx, cancel := context.WithTimeout(context.Background(), cleanupTimeout)
	defer cancel()
	if err := v.config.Node.Reclaim(ctx, ref); err != nil && !isGone(err) {
		v.config.Log.Warn("a seed is left to expire", "error", err)
	}
}
