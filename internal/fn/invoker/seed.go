package invoker

import (
	"context"
	"errors"
	"net/http"

	"github.com/runm-project/runm/internal/fn/call"
	"github.com/runm-project/runm/libmitosis"
)

// Seed implements call.Invoker. Callers share one cold start, which goes on if they
// give up.
func (v *Invoker) Seed(ctx context.Context, f call.Function) (string, error) {
	d := v.use(f)
	defer d.release()
	return d.share(ctx, "seed", func() (_ string, err error) {
		if d.seed == "" || v.Renew(v.ctx, d.seed) != nil {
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

// Renew keeps a seed, of any node, for its time to live from now.
func (v *Invoker) Renew(ctx context.Context, ref string) error { return v.config.Node.Renew(ctx, ref) }

// Reclaim frees a seed of any node. If that fails, the seed is left to expire.
func (v *Invoker) Reclaim(ref string) {
	ctx, cancel := context.WithTimeout(context.Background(), cleanupTimeout)
	defer cancel()
	if err := v.config.Node.Reclaim(ctx, ref); err != nil && !isGone(err) {
		v.config.Log.Warn("a seed is left to expire", "error", err)
	}
}
