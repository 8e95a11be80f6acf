package daemon_test

import (
	"context"
	"log"
	"os"
	"os/signal"

	"github.com/runm-project/runm/libmitosis/daemon"
)

func ExampleRun() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	defer stop()
	if err := daemon.Run(ctx, daemon.Config{Listen: "192.0.2.1:7477", KeyFile: "/etc/runm/cluster.key"}); err != nil {
		log.Print(err)
	}
}
