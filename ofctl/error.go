package ofctl

import "fmt"

// Error is a switch's refusal of one request.
type Error struct{ kind, code uint16 }

// Refusals that a controller has to tell apart.
var (
	ErrMeterExists = Error{12, 1}
	ErrOutOfMeters = Error{12, 10}
	ErrTableFull   = Error{5, 1}
)

// FlowError is a switch's refusal of one flow among those of a change.
type FlowError struct {
	Table uint8
	Cause Error
}

func (e FlowError) Error() string { return fmt.Sprintf("a flow in table %d: %v", e.Table, e.Cause) }

// Unwrap returns the cause.
func (e FlowError) Unwrap() error { return e.Cause }

// Error uses the names that Open vSwitch logs, so that they can be searched for.
func (e Error) Error() string {
	name, known := map[Error]string{
		{1, 1}:         "OFPBRC_BAD_TYPE",
		{1, 5}:         "OFPBRC_EPERM",
		{1, 9}:         "OFPBRC_BAD_TABLE_ID",
		{2, 0}:         "OFPBAC_BAD_TYPE",
		{2, 3}:         "OFPBAC_BAD_VENDOR_TYPE",
		{2, 10}:        "OFPBAC_MATCH_INCONSISTENT",
		{4, 6}:         "OFPBMC_BAD_FIELD",
		{4, 8}:         "OFPBMC_BAD_MASK",
		{4, 9}:         "OFPBMC_BAD_PREREQ",
		ErrTableFull:   "OFPFMFC_TABLE_FULL",
		ErrMeterExists: "OFPMMFC_METER_EXISTS",
		{12, 2}:        "OFPMMFC_INVALID_METER",
		{12, 3}:        "OFPMMFC_UNKNOWN_METER",
		ErrOutOfMeters: "OFPMMFC_OUT_OF_METERS",
		{17, 13}:       "OFPBFC_MSG_FAILED",
	}[e]
	if !known {
		name = fmt.Sprintf("type %d, code %d", e.kind, e.code)
	}
	return "OpenFlow error " + name
}
