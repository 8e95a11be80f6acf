package node

import (
	"context"
	"errors"
	"fmt"

	"github.com/runm-project/runm/internal/control"
	"github.com/runm-project/runm/internal/engine/kernel"
	"github.com/runm-project/runm/internal/engine/user"
	"github.com/runm-project/runm/internal/fabric"
	"github.com/runm-project/runm/internal/kmod"
)

// startEngine picks the memory engine, and with it RDMA.
func (n *node) startEngine(config Config) (err error) {
	if config.Engine != "user" {
		n.module, err = kmod.Open()
	}
	switch {
	case err != nil && (config.Engine == "kernel" || config.RDMA != ""):
		return err
	case err != nil && !errors.Is(err, kmod.ErrNotLoaded):
		n.log.Warn("the kernel engine can't be used", "error", err)
	}

	if n.module == nil {
		if n.engine, err = user.New(); err != nil {
			return fmt.Errorf("%w; see `runm check`", err)
		}
		return nil
	}
	n.engine = kernel.Engine{Device: n.module}
	if n.rdmaDevice = config.RDMA; config.RDMA != "" {
		n.fabric, err = fabric.New(n.module, config.RDMA, n.id)
	}
	return err
}

func (n *node) stopEngine() {
	if n.fabric != nil {
		n.fabric.Close()
	}
	if n.module != nil {
		n.module.Close()
	}
}

func (n *node) describeNode(context.Context, *control.Session, control.None) (control.NodeInfo, error) {
	return control.NodeInfo{Engine: n.engine.Name(), RDMA: n.rdmaDevice}, nil
}
