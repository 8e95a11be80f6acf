package node

import (
	"errors"
	"fmt"

	"github.com/runm-project/runm/internal/engine/kernel"
	"github.com/runm-project/runm/internal/engine/user"
	"github.com/runm-project/runm/internal/fabric"
	"github.com/runm-project/runm/internal/kmod"
)

// startEngine picks the memory engine, and with it RDMA.
func (n *node) startEngine() (err error) {
	config := &n.config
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
		n.onClose(n.engine.Close)
		return nil
	}
	n.engine = kernel.Engine{Device: n.module}
	n.onClose(n.engine.Close)
	if config.RDMA == "" || config.StandIn {
		return nil
	}
	if n.fabric, err = fabric.New(n.module, config.RDMA, n.id); err == nil {
		n.onClose(n.fabric.Close)
	}
	return err
}
