package container

import (
	"github.com/opencontainers/runc/libcontainer"
	"github.com/opencontainers/runc/libcontainer/configs"
	"github.com/sirupsen/logrus"
)

// launcher makes a container's init.
type launcher interface {
	// Create leaves a container in the created state that libcontainer.Load can
	// open, whose init is a child of this process. On error it leaves nothing.
	//
	// The process's stdio are *os.File values, or it has a ConsoleSocket, on
	// which the terminal must be sent before Create returns. The caller closes
	// all of these.
	Create(root, id string, config *configs.Config, process *libcontainer.Process) (pid int, err error)
	// Start lets the created container's init run.
	Start(root, id string) error
}

// cold is the launcher that starts a container's process from the beginning, as
// runc does. It serves one container.
type cold struct {
	container *libcontainer.Container // Nil until it is created or loaded.
}

func (l *cold) Create(root, id string, config *configs.Config, process *libcontainer.Process) (int, error) {
	c, err := libcontainer.Create(root, id, config)
	if err != nil {
		return 0, err
	}
	if err := c.Start(process); err != nil {
		if err := c.Destroy(); err != nil {
			logrus.Warn(err)
		}
		return 0, err
	}
	l.container = c
	return process.Pid()
}

func (l *cold) Start(root, id string) (err error) {
	if l.container == nil {
		if l.container, err = Load(root, id); err != nil {
			return err
		}
	}
	return l.container.Exec()
}
