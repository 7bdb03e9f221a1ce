// Package inventory reads a list of VMs from a file: JSON as the API gives it, YAML, or CSV as a
// spreadsheet saves it.
package inventory

import (
	"bytes"
	"errors"
	"fmt"
	"net/netip"
	"strings"

	"github.com/smallfirst/smallfirst/internal/spelling"
	"github.com/smallfirst/smallfirst/internal/status"
	"github.com/smallfirst/smallfirst/internal/strictjson"
	"github.com/smallfirst/smallfirst/internal/textfile"
	"github.com/smallfirst/smallfirst/policy"
)

// Parse tells the format from the first line that is not blank or a comment.
func Parse(file []byte) ([]policy.VM, error) {
	text, err := textfile.Decode(file)
	if err != nil {
		return nil, err
	}
	for line := range bytes.Lines(text) {
		switch line = bytes.TrimSpace(line); {
		case len(line) == 0 || line[0] == '#':
		case line[0] == '{':
			return parseJSON(text)
		case line[0] == '[':
			return parseJSON(fmt.Appendf(nil, `{"items":%s}`, text))
		case line[0] == '-' || line[0] == '%' || bytes.ContainsRune(line, ':'):
			return parseYAML(text)
		default:
			return parseCSV(text)
		}
	}
	return nil, errors.New("the file is empty; to empty the inventory, import []")
}

func parseJSON(text []byte) ([]policy.VM, error) {
	var list status.Page[policy.VM]
	switch err := strictjson.Decode(text, &list); {
	case err != nil:
		return nil, err
	case list.Items == nil:
		return nil, errors.New(`the VMs must be a list, alone or under "items"`)
	case list.Next != "":
		return nil, errors.New(`"next" is set, so this is only one page of an inventory`)
	}
	return list.Items, nil
}

// fieldNamed returns the field that a YAML key or a CSV heading stands for.
func fieldNamed(heading string) (string, error) {
	switch name := strings.ToLower(strings.TrimSpace(heading)); name {
	case "id", "tenant", "addresses", "ports", "revision":
		return name, nil
	case "address":
		return "addresses", nil
	case "port":
		return "ports", nil
	}
	return "", fmt.Errorf("%.64q is not id, tenant, addresses or ports%s", heading,
		spelling.Hint(heading, []string{"id", "tenant", "addresses", "ports"}))
}

// setField takes one value. That of a list may hold several items.
func setField(vm *policy.VM, field, value string) error {
	items := strings.FieldsFuncSeq(value, func(r rune) bool { return strings.ContainsRune(",; \t\n\u00a0", r) })
	switch field {
	case "id":
		vm.ID = strings.TrimSpace(value)
	case "tenant":
		vm.Tenant = strings.TrimSpace(value)
	case "ports":
		for port := range items {
			vm.Ports = append(vm.Ports, port)
		}
	case "addresses":
		for item := range items {
			addr, err := netip.ParseAddr(item)
			if err != nil {
				return fmt.Errorf("%.64q is not an IPv4 or IPv6 address without a prefix length", item)
			}
			vm.Addresses = append(vm.Addresses, addr)
		}
	}
	return nil
}

func add(vms []policy.VM, vm policy.VM) ([]policy.VM, error) {
	if len(vms) == strictjson.MaxVMs {
		return nil, fmt.Errorf("there are more than %d VMs, which is the limit", strictjson.MaxVMs)
	}
	return append(vms, vm), vm.Validate()
}
