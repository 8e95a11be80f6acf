// Package invoker runs functions on this node. It starts them cold by runm's command
// line, and prepares and forks them by libmitosis. Of the gateway it imports call
// and image.
package invoker

import (
	"context"
	"log/slog"
	"os"
	"sync"
	"time"

	"github.com/runm-project/runm/internal/fn/image"
	"github.com/runm-project/runm/internal/sibling"
	"github.com/runm-project/runm/libmitosis"
)

// Config is an invoker's settings. All are needed.
type Config struct {
	Node   libmitosis.Node
	Images image.Source
	// Dir holds the functions' bundles, and is this invoker's alone.
	Dir string

	// At most Concurrency calls run at once, with Memory MiB between them. Another
	// waits for up to QueueTimeout.
	Concurrency  int
	Memory       int64
	QueueTimeout time.Duration

	// StartTimeout is how long a function may take to listen.
	StartTimeout time.Duration
	// SeedTTL is how long a long-lived seed lasts after its last fork.
	SeedTTL time.Duration
	// MaxBody is the size of the largest response.
	MaxBody int64

	Log *slog.Logger
}

// Invoker is the call.Invoker of this node.
type Invoker struct {
	config Config
	runm   string
	slots  *slots

	ctx        context.Context // ends at Close
	cancel     context.CancelFunc
	background sync.WaitGroup // counts the deployments' users too

	mu          sync.Mutex
	deployments map[string]*deployment // by revision
}

// New returns an invoker, once it has removed what an earlier one left in its Dir.
func New(config Config) (*Invoker, error) {
	runm, err := sibling.Path("runm")
	if err != nil {
		return nil, err
	}
	if err := os.MkdirAll(config.Dir, 0o700); err != nil {
		return nil, err
	}
	v := &Invoker{config: config, runm: runm, slots: newSlots(config), deployments: make(map[string]*deployment)}
	v.ctx, v.cancel = context.WithCancel(context.Background())
	v.sweep()
	return v, nil
}

// Load returns how many calls run or wait here, and how many may run.
func (v *Invoker) Load() (calls, capacity int) {
	return int(v.slots.calls.Load()), v.config.Concurrency
}

// Close reclaims the seeds, and removes the containers and bundles. It waits for the
// calls that are under way, whose contexts must have ended.
func (v *Invoker) Close() {
	v.cancel()
	v.background.Wait()
	v.Retire(func(string) bool { return true })
}
