//go:build integration

package compat

import (
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
)

var (
	helpSection = regexp.MustCompile(`(?m)^([A-Z][\w ]*):\n((?:  .*\n)+)`)
	helpFlag    = regexp.MustCompile(`(?m)^ +(?:(-\w), )?--([\w-]+)( \S+)?  .*?(?: \(default ("[^"]*"|\S+)\))?$`)
	// flagInUsage is a flag that a usage line spells out, such as "[--port P]...".
	flagInUsage = regexp.MustCompile(`\[?--\S+ \S+|\[flags\]`)
)

// help returns the sections of a command's --help, by their headings.
func help(t *testing.T, name string) map[string]string {
	output, code := run(t, command(t, nil, append(strings.Fields(name), "--help")...))
	if code != 0 {
		t.Fatalf("%s --help exited with %d: %s", name, code, output)
	}
	sections := map[string]string{}
	for _, section := range helpSection.FindAllStringSubmatch(output, -1) {
		sections[section[1]] = section[2]
	}
	return sections
}

func TestCommands(t *testing.T) {
	f := facts{}
	for _, program := range []string{"smallfirst", "smallfirst-host", "smallfirst-lab"} {
		addCommand(t, f, program)
	}
	f.compare(t, "commands.txt")
}

func addCommand(t *testing.T, f facts, name string) {
	sections := help(t, name)
	usage, _, _ := strings.Cut(strings.TrimSpace(sections["Usage"]), "\n")
	addArguments(f, name, strings.Fields(flagInUsage.ReplaceAllString(strings.TrimPrefix(usage, name), "")))
	for _, alias := range strings.Fields(strings.ReplaceAll(sections["Aliases"], ",", "")) {
		f.addf("%s: is also called %s", name, alias)
	}
	for _, flag := range helpFlag.FindAllStringSubmatch(sections["Flags"]+sections["Global Flags"], -1) {
		short, long, value, preset := flag[1], flag[2], flag[3], strings.Trim(flag[4], `"`)
		if value == "" {
			f.addf("%s: --%s takes no value", name, long)
		} else {
			f.addf("%s: --%s takes a value", name, long)
		}
		if short != "" {
			f.addf("%s: --%s is also %s", name, long, short)
		}
		if preset != "" {
			f.addf("%s: --%s defaults to %s", name, long, preset)
		}
	}
	for line := range strings.Lines(sections["Available Commands"]) {
		// These two are cobra's own.
		if child := strings.Fields(line)[0]; child == "help" || child == "completion" {
			f.addf("%s: has the command %s", name, child)
		} else {
			addCommand(t, f, name+" "+child)
		}
	}
}

// addArguments notes how many arguments a usage line allows, so that one may become optional.
func addArguments(f facts, name string, arguments []string) {
	for i, argument := range arguments {
		if strings.HasPrefix(argument, "[") {
			f.addf("%s: takes %d argument(s)", name, i)
		}
		if strings.Contains(argument, "...") {
			f.addf("%s: takes many arguments", name)
		}
	}
	f.addf("%s: takes %d argument(s)", name, len(arguments))
}

// A controller refuses a key that it does not know, so starting proves every key in its file.
func TestConfigurationKeys(t *testing.T) {
	f, settings := facts{}, map[string]string{}
	for _, flag := range helpFlag.FindAllStringSubmatch(help(t, "smallfirst serve")["Flags"], -1) {
		key, value, preset := flag[2], flag[3], strings.Trim(flag[4], `"`)
		if slices.Contains([]string{"help", "config"}, key) {
			continue
		}
		if settings[key] = preset; value == "" && preset == "" {
			settings[key] = "false"
		} else if slices.Contains([]string{" int", " uint", " duration"}, value) && preset == "" {
			settings[key] = "0"
		}
		f.addf("the file of serve --config takes %s", key)
	}
	file := filepath.Join(t.TempDir(), "all.json")
	check(t, os.WriteFile(file, encode(t, settings), 0o600))
	serve(t, t.TempDir(), "--config", file)
	f.compare(t, "configuration.txt")
}
