package main

import (
	"fmt"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/smallfirst/smallfirst/internal/lab"
	"github.com/smallfirst/smallfirst/internal/lab/vm"
)

// emulateFlag adds --emulate, which runs the same command line again inside QEMU.
func emulateFlag(cmd *cobra.Command) {
	emulate := cmd.Flags().Bool("emulate", false, "run under Debian's kernel in QEMU, for what this machine's kernel lacks")
	here := cmd.RunE
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if *emulate && !vm.Inside() {
			return explain(runEmulated(cmd))
		}
		return here(cmd, args)
	}
}

func runEmulated(cmd *cobra.Command) error {
	out, _ := cmd.Flags().GetString("out")
	if err := os.MkdirAll(out, 0o755); err != nil {
		return fmt.Errorf("--out: %w", err)
	}
	self, err := os.Executable()
	if err != nil {
		return err
	}
	// Found or built here, since compiling under emulation takes minutes.
	controller, err := lab.FindBinary("smallfirst")
	if err != nil {
		return err
	}
	if _, err := lab.FindBinary("smallfirst-host"); err != nil {
		return err
	}
	// The guest has one stream, which is for progress, so the report comes back as a file.
	printed := filepath.Join(out, fmt.Sprintf(".printed-%d", os.Getpid()))
	defer os.Remove(printed)
	status, err := vm.Machine{OpenVSwitch: true}.Run(cmd.Context(), vm.Command{
		Args:   append([]string{"sh", "-c", `exec "$@" > "$0"`, printed, self}, os.Args[1:]...),
		Env:    []string{lab.BinVariable + "=" + filepath.Dir(controller)},
		Shared: out,
		Output: cmd.ErrOrStderr(),
	})
	if err != nil {
		return err
	}
	if status != 0 {
		return fmt.Errorf("the benchmark failed inside QEMU, with status %d", status)
	}
	text, err := os.ReadFile(printed)
	if err == nil {
		_, err = cmd.OutOrStdout().Write(text)
	}
	return err
}
