// Generate writes the manual pages and the shell completion, laid out as under
// /usr/share. It reads runm's tree of commands from internal/cli, and the other
// programs' package comments from their directories. Nothing imports it.
//
// Usage: generate OUTPUT PROGRAM-DIR...
package main

import (
	"log"
	"os"
)

func main() {
	log.SetFlags(0)
	if len(os.Args) < 2 {
		log.Fatal("usage: generate OUTPUT PROGRAM-DIR...")
	}
	if err := generate(os.Args[1], os.Args[2:]); err != nil {
		log.Fatal("generate: ", err)
	}
}
