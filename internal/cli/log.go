package cli

import (
	"errors"
	"fmt"
	"os"

	"github.com/sirupsen/logrus"
	"github.com/urfave/cli/v2"

	"github.com/runm-project/runm/internal/ref"
)

// setUpLog configures logrus, which libcontainer logs through too.
func setUpLog(c *cli.Context) error {
	if c.Bool("debug") {
		logrus.SetLevel(logrus.DebugLevel)
		logrus.SetReportCaller(true)
	}
	switch format := c.String("log-format"); format {
	case "", "text":
	case "json":
		logrus.SetFormatter(&logrus.JSONFormatter{})
	default:
		return errors.New("invalid log-format: " + format)
	}
	if path := c.String("log"); path != "" {
		file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o644)
		if err != nil {
			return err
		}
		logrus.SetOutput(file)
	}
	return nil
}

// logError reports a command's failure in the log, where engines look for it,
// and on stderr, where people do.
func logError(err error) {
	// A usage error quotes its argument, which may be a ref.
	text := ref.RedactAll(err.Error())
	logrus.Error(text)
	if logrus.StandardLogger().Out != os.Stderr {
		fmt.Fprintln(os.Stderr, text)
	}
}
