// Package compat fails when a commit breaks a release. Each directory in testdata is the record
// of one release: its Go API, its routes, commands, settings, metrics and exit codes, and data
// that it stored. Anything may be added to those, and nothing may go or change.
package compat
