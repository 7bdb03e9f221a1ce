// Command journals has a release's smallfirst-host write journals with every kind of entry, for
// the guard on stored data. It runs the helper in QEMU, so it changes nothing on this machine.
//
//	journals PATH/TO/smallfirst-host DIRECTORY
package main

import (
	"context"
	_ "embed"
	"fmt"
	"log"
	"os"
	"path/filepath"

	"github.com/smallfirst/smallfirst/internal/lab/vm"
)

//go:embed write.sh
var script string

func main() {
	if len(os.Args) != 3 {
		log.Fatal("usage: journals PATH/TO/smallfirst-host DIRECTORY")
	}
	if err := write(os.Args[1], os.Args[2]); err != nil {
		log.Fatal(err)
	}
}

func write(helper, dir string) error {
	helper, err := filepath.Abs(helper)
	if err != nil {
		return err
	}
	if dir, err = filepath.Abs(dir); err != nil {
		return err
	}
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return err
	}
	for name, guest := range map[string]vm.Machine{
		"linux-6.12": {OpenVSwitch: true, NICs: 1, CPUs: 1},
		"linux-6.1":  {Kernel: vm.Linux61, CPUs: 1},
		"xen":        {Xen: "credit2", CPUs: 1},
	} {
		command := vm.Command{Args: []string{"sh", "-c", script, "write.sh", name, helper, dir}, Shared: dir, Output: os.Stdout}
		if status, err := guest.Run(context.Background(), command); err != nil {
			return fmt.Errorf("%s: %w", name, err)
		} else if status != 0 {
			return fmt.Errorf("%s: the script exited with %d", name, status)
		}
	}
	return nil
}
