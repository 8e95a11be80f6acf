package cli

import (
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/urfave/cli/v2"
)

// flagsFirst moves a command's flags ahead of its arguments. runc takes
// "update ID --memory 1G", and the library stops at the first argument.
func flagsFirst(app *cli.App, args []string) []string {
	flags, commands, i := app.Flags, app.Commands, 1
	for len(commands) > 0 {
		for i < len(args) && isFlag(args[i]) {
			i += flagWidth(flags, args[i])
		}
		if i >= len(args) {
			return args
		}
		found := slices.IndexFunc(commands, func(c *cli.Command) bool { return c.HasName(args[i]) })
		if found < 0 || passesFlagsOn(commands[found]) {
			return args
		}
		flags, commands = commands[found].Flags, commands[found].Subcommands
		i++
	}

	sorted := slices.Clone(args[:i])
	var operands []string
	for i < len(args) {
		switch arg := args[i]; {
		case arg == "--":
			operands = append(operands, args[i+1:]...)
			i = len(args)
		case isFlag(arg):
			end := i + flagWidth(flags, arg)
			if end > len(args) {
				return append(sorted, arg) // The parser will miss its value.
			}
			sorted, i = append(sorted, args[i:end]...), end
		default:
			operands = append(operands, arg)
			i++
		}
	}
	return append(append(sorted, "--"), operands...)
}

// passesFlagsOn reports whether what follows the id is not the command's own.
func passesFlagsOn(command *cli.Command) bool {
	return command.Name == "exec" || command.Name == "kill" || command.Name == "ps"
}

func isFlag(arg string) bool {
	return len(arg) > 1 && arg[0] == '-' && arg != "--"
}

// flagWidth returns 2 if the flag arg takes the next word as its value, else 1.
func flagWidth(flags []cli.Flag, arg string) int {
	name := strings.TrimLeft(arg, "-")
	for _, flag := range flags {
		if doc, ok := flag.(cli.DocGenerationFlag); ok && doc.TakesValue() && slices.Contains(flag.Names(), name) {
			return 2
		}
	}
	return 1
}

// unlimited is the most arguments of a command that takes any number.
const unlimited = -1

// checkArgs prints the command's help if it has too few or too many arguments.
func checkArgs(c *cli.Context, least, most int) error {
	var want string
	switch n := c.NArg(); {
	case least == most && n != least:
		want = fmt.Sprint("exactly ", least)
	case n < least:
		want = fmt.Sprint("a minimum of ", least)
	case most != unlimited && n > most:
		want = fmt.Sprint("a maximum of ", most)
	default:
		return nil
	}
	fmt.Fprint(c.App.Writer, "Incorrect Usage.\n\n")
	cli.HelpPrinter(c.App.Writer, cli.CommandHelpTemplate, c.Command)
	return fmt.Errorf("%s: %q requires %s argument(s)", os.Args[0], c.Command.Name, want)
}

// withID makes the action of a command whose one argument is a container's id.
func withID(action func(c *cli.Context, root, id string) error) cli.ActionFunc {
	return func(c *cli.Context) error {
		if err := checkArgs(c, 1, 1); err != nil {
			return err
		}
		return action(c, c.String("root"), c.Args().First())
	}
}
