import { addressOf, loadLibrary } from '../../shim/ffi.ts';
import { lazy } from '../../src/common/runtime.ts';

const XDP_DROP = 1;
/** `struct bpf_test_run_opts`. */
const OPTIONS = { size: 64, data: 8, dataSize: 24, verdict: 56 };
const testRun = lazy(() =>
  loadLibrary('libbpf.so.1', 'libbpf1').func('int bpf_prog_test_run_opts(int, void *)'),
);

/** Whether the loaded XDP program lets `frame` through, by BPF_PROG_TEST_RUN. */
export function programAllows(program, frame) {
  // One allocation, so that the frame lives for as long as the struct that points at it.
  const struct = Buffer.alloc(OPTIONS.size + frame.length);
  struct.set(frame, OPTIONS.size);
  struct.writeUInt32LE(OPTIONS.size, 0);
  struct.writeBigUInt64LE(BigInt(addressOf(struct) + OPTIONS.size), OPTIONS.data);
  struct.writeUInt32LE(frame.length, OPTIONS.dataSize);
  const result = testRun()(program.object.programFd, struct);
  if (result < 0) throw new Error(`cannot run the XDP program on a frame: errno ${-result}`);
  return struct.readUInt32LE(OPTIONS.verdict) !== XDP_DROP;
}
