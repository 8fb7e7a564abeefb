import { execFileSync } from 'node:child_process';
import { expect, it } from 'vitest';
import { describeWith } from '../support/requirements.ts';

describeWith({ programs: ['llvm-objdump'] }, 'the XDP object', () => {
  // Linux 6.1 and 6.12 may refuse a narrower store without CAP_PERFMON. test/drivers asks their verifiers.
  it('stores only 64-bit values on its stack', () => {
    const code = execFileSync('llvm-objdump', ['-d', 'bpf/ringstack.bpf.o'], { encoding: 'utf8' });
    expect(new Set(code.match(/u\d+(?= \*\)\(r10 - \w+\) =)/g))).toEqual(new Set(['u64']));
  });
});
