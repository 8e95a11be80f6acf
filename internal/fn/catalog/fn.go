package catalog

import (
	"cmp"
	"context"
	"crypto/sha256"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/runm-project/runm/internal/fn/call"
	"github.com/runm-project/runm/internal/fn/image"
)

// Fn's defaults and limits, in MiB and seconds.
const (
	defaultMemory, maxMemory           = 128, 8192
	defaultTimeout, maxTimeout         = 30, 300
	defaultIdleTimeout, maxIdleTimeout = 30, 3600
)

// startAnnotation is "fork", as it is when missing, or "cache".
const (
	startAnnotation   = "mitosis-fn/start"
	byFork, fromCache = `"fork"`, `"cache"`
)

var errNoFn = call.Errorf(http.StatusNotFound, "Fn not found")

// Fn is a function.
type Fn struct {
	Common
	AppID       string `json:"app_id"`
	Image       string `json:"image"`
	Memory      int64  `json:"memory"`
	Timeout     int64  `json:"timeout"`
	IdleTimeout int64  `json:"idle_timeout"`
	Config      Config `json:"config"`
}

// apply takes all but the name and the app, which never change.
func (f *Fn) apply(patch Fn) (err error) {
	f.Image = cmp.Or(patch.Image, f.Image)
	f.Memory = cmp.Or(patch.Memory, f.Memory, defaultMemory)
	f.Timeout = cmp.Or(patch.Timeout, f.Timeout, defaultTimeout)
	f.IdleTimeout = cmp.Or(patch.IdleTimeout, f.IdleTimeout, defaultIdleTimeout)
	if f.Config, err = f.Config.merged(patch.Config); err != nil {
		return err
	}
	if err := f.Common.apply(patch.Common); err != nil {
		return err
	}
	return f.check()
}

func (f Fn) check() error {
	path, isBundle := strings.CutPrefix(f.Image, image.BundlePrefix)
	switch {
	case f.Name == "":
		return invalid("Missing Fn name")
	case len(f.Name) > maxName:
		return invalid("Fn name must be %d characters or less", maxName)
	case url.PathEscape(f.Name) != f.Name:
		return invalid("name must be a valid string")
	case f.AppID == "":
		return invalid("Missing AppID on Fn")
	case f.Image == "":
		return invalid("Missing image on Fn")
	case isBundle && !filepath.IsAbs(path):
		return invalid("Invalid image: %s takes an absolute path", image.BundlePrefix)
	case f.Timeout < 0 || f.Timeout > maxTimeout:
		return invalid("timeout value is out of range, must be between 0 and %d", maxTimeout)
	case f.IdleTimeout < 0 || f.IdleTimeout > maxIdleTimeout:
		return invalid("idle_timeout value is out of range, must be between 0 and %d", maxIdleTimeout)
	case f.Memory < 0 || f.Memory > maxMemory:
		return invalid("memory value is out of range. It should be between 0 and %d", maxMemory)
	case !slices.Contains([]string{"", byFork, fromCache}, string(f.Annotations[startAnnotation])):
		return invalid("Invalid annotation value: %s is %s or %s", startAnnotation, byFork, fromCache)
	}
	return nil
}

// CreateFn adds a function, and returns it with its id and defaults.
func (c *Catalog) CreateFn(ctx context.Context, given Fn) (Fn, error) {
	fn := Fn{Common: newCommon(), AppID: given.AppID}
	if fn.Name = given.Name; given.ID != "" {
		return fn, invalid("ID cannot be provided for Fn creation")
	}
	if err := fn.apply(given); err != nil {
		return fn, err
	}
	return fn, c.changeApp(ctx, fn.AppID, func(r *record) error {
		if _, taken := r.fnNamed(fn.Name); taken {
			return call.Errorf(http.StatusConflict, "Fn with specified name already exists")
		}
		r.Fns[fn.ID] = fn
		return nil
	})
}

// UpdateFn merges a patch into a function. Even an empty one makes a new revision,
// since the image may have changed under its name.
func (c *Catalog) UpdateFn(ctx context.Context, id string, patch Fn) (fn Fn, err error) {
	if patch.ID != "" && patch.ID != id {
		return fn, invalid("Fn ID in path does not match that in body")
	}
	err = c.changeOwner(ctx, id, errNoFn, func(r *record) error {
		var ok bool
		if fn, ok = r.Fns[id]; !ok {
			return errNoFn
		}
		err := fn.apply(patch)
		r.Fns[id] = fn
		r.Updates[id]++
		return err
	})
	return fn, err
}

// DeleteFn deletes a function and its triggers.
func (c *Catalog) DeleteFn(ctx context.Context, id string) error {
	return c.changeOwner(ctx, id, errNoFn, func(r *record) error {
		if _, ok := r.Fns[id]; !ok {
			return errNoFn
		}
		delete(r.Fns, id)
		delete(r.Updates, id)
		maps.DeleteFunc(r.Triggers, func(_ string, t Trigger) bool { return t.FnID == id })
		return nil
	})
}

func (r *record) fnNamed(name string) (Fn, bool) {
	for _, fn := range r.Fns {
		if fn.Name == name {
			return fn, true
		}
	}
	return Fn{}, false
}

// function returns what a node needs to run fn.
func (r *record) function(fn Fn) call.Function {
	config := Config{}
	maps.Copy(config, r.App.Config)
	maps.Copy(config, fn.Config)
	maps.Copy(config, Config{
		"FN_APP_ID": r.App.ID, "FN_APP_NAME": r.App.Name, "FN_FN_ID": fn.ID, "FN_FN_NAME": fn.Name,
		"FN_MEMORY": strconv.FormatInt(fn.Memory, 10), "FN_TYPE": "sync",
	})
	f := call.Function{
		Name: r.App.Name + "/" + fn.Name, Image: fn.Image, Memory: fn.Memory,
		Timeout: time.Duration(fn.Timeout) * time.Second, IdleTimeout: time.Duration(fn.IdleTimeout) * time.Second,
		Cached: string(fn.Annotations[startAnnotation]) == fromCache,
	}
	for _, name := range slices.Sorted(maps.Keys(config)) {
		f.Env = append(f.Env, name+"="+config[name])
	}
	// The app's config changes the environment with no update of the function.
	digest := sha256.Sum256([]byte(strings.Join(f.Env, "\x00")))
	f.Revision = fmt.Sprintf("%s-%d-%x", fn.ID, r.Updates[fn.ID], digest[:8])
	return f
}
