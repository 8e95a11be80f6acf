// Mitosis-fn is a gateway for functions and workflows, with Fn's HTTP API. It forks
// each call from its function's seed, and keeps no idle container. `mitosis-fn serve`
// runs it, at 127.0.0.1:8080, and `mitosis-fn --help` lists its flags.
package main

import (
	"os"

	"github.com/runm-project/runm/internal/fn"
)

func main() {
	os.Exit(fn.Main(os.Args[1:]))
}
