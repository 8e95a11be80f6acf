//go:build !amd64

/*
 * There is no interpreter for this architecture. runm links all the same, for
 * runc's commands: control.RequireArch refuses a fork before it needs a stub.
 */
const char runm_stub_code[1];
const int runm_stub_size;
