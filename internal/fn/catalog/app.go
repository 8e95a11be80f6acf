package catalog

import (
	"context"
	"net/http"

	"github.com/runm-project/runm/internal/fn/call"
)

var errNoApp = call.Errorf(http.StatusNotFound, "App not found")

// App is a group of functions.
type App struct {
	Common
	Config Config `json:"config,omitempty"`
	// SyslogURL is only read, to be refused.
	SyslogURL string `json:"syslog_url,omitempty"`
}

func (a *App) apply(patch App) (err error) {
	if patch.SyslogURL != "" {
		return invalid("syslog_url is not supported: functions' output goes to the gateway's log")
	}
	if a.Config, err = a.Config.merged(patch.Config); err != nil {
		return err
	}
	return a.Common.apply(patch.Common)
}

// CreateApp adds an app, and returns it with its id.
func (c *Catalog) CreateApp(ctx context.Context, given App) (App, error) {
	app := App{Common: newCommon()}
	switch app.Name = given.Name; {
	case given.ID != "":
		return app, invalid("App ID cannot be supplied on create")
	case app.Name == "":
		return app, invalid("Missing app name")
	case len(app.Name) > maxName:
		return app, invalid("App name must be %d characters or less", maxName)
	case !isWord(app.Name):
		return app, invalid("Invalid app name")
	}
	if err := app.apply(given); err != nil {
		return app, err
	}
	return app, c.change(ctx, app.Name, func(r *record) error {
		if r.App.ID != "" {
			return call.Errorf(http.StatusConflict, "App already exists")
		}
		r.App = app
		return nil
	})
}

// UpdateApp merges a patch into an app.
func (c *Catalog) UpdateApp(ctx context.Context, id string, patch App) (app App, err error) {
	if patch.ID != "" && patch.ID != id {
		return app, invalid("App ID in path does not match ID in body")
	}
	err = c.changeApp(ctx, id, func(r *record) error {
		if patch.Name != "" && patch.Name != r.App.Name {
			return call.Errorf(http.StatusConflict, "Could not update - name is immutable")
		}
		err := r.App.apply(patch)
		app = r.App
		return err
	})
	return app, err
}

// DeleteApp deletes an app with all that is in it.
func (c *Catalog) DeleteApp(ctx context.Context, id string) error {
	return c.changeApp(ctx, id, func(r *record) error {
		r.App = App{}
		return nil
	})
}

func (c *Catalog) changeApp(ctx context.Context, id string, edit func(*record) error) error {
	return c.changeOwner(ctx, id, errNoApp, func(r *record) error {
		if r.App.ID != id {
			return errNoApp
		}
		return edit(r)
	})
}
