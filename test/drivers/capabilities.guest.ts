/** The verifier is stricter without CAP_PERFMON, and each kernel in its own way. */
import { expect, it, onTestFinished } from 'vitest';
import { ownProcess } from '../../shim/ffi.ts';
import { check } from '../../shim/libc.ts';
import { checkMachine, surveyMachine } from '../../src/cli/doctor/machine.ts';
import { capabilities } from '../../src/linux/process.ts';
import { describeOnVeth } from '../socket/network.ts';
import { expectEchoes } from './nics.ts';

/** As docs/deployment.md lists them, with their numbers. */
const DOCUMENTED = { net_admin: 12, net_raw: 13, ipc_lock: 14, bpf: 39 };
const CAPABILITY_VERSION_3 = 0x20080522;

/** Leaves this thread only these effective capabilities, and returns the way back. */
function keepOnly(numbers) {
  const call = (name, sets) =>
    check(
      ownProcess().func(`int ${name}(void *, void *)`)(Uint32Array.of(CAPABILITY_VERSION_3, 0), sets),
      name,
    );
  // Effective, permitted and inheritable, for the low 32 and then the high.
  const before = new Uint32Array(6);
  call('capget', before);
  const sets = before.with(0, 0).with(3, 0);
  for (const number of numbers) sets[3 * (number >> 5)] |= 1 << (number & 31);
  call('capset', sets);
  return () => call('capset', before);
}

describeOnVeth('the documented capabilities', (network) => {
  it('are enough, as the doctor foresees', async () => {
    const restore = keepOnly(Object.values(DOCUMENTED));
    onTestFinished(restore);
    expect([...capabilities()]).toEqual(Object.keys(DOCUMENTED));
    expect(checkMachine(surveyMachine()).trial).toMatchObject({ level: 'ok' });
    const socket = await network.open({ backend: 'xdp' });
    restore();
    await expectEchoes(network, socket);
  });
});
