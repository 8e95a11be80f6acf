// Demo warms a Python container up on one node, and forks 100 children of it on
// another. Run it with `make demo`. Both nodes are on this machine, in a private
// test bed that goes when the demo ends. It uses only runm's command line.
package main

import (
	"flag"
	"log"

	"github.com/runm-project/runm/internal/testbed"
)

func main() {
	log.SetFlags(0)
	bin := flag.String("bin", "bin", "the `directory` with runm")
	flag.Parse()
	testbed.Enter()
	if err := run(*bin); err != nil {
		log.Fatal("demo: ", err)
	}
}
