/** The rules in the real XDP program, run by BPF_PROG_TEST_RUN. Nothing is attached to an interface. */
import { readdirSync } from 'node:fs';
import fc from 'fast-check';
import { expect, it, onTestFinished, vi } from 'vitest';
import { BpfMap } from '../../shim/libbpf.ts';
import { TYPE_IPV4 } from '../../src/eth/index.ts';
import { Firewall } from '../../src/filter/index.ts';
import { installFirewall } from '../../src/xsk/firewall.ts';
import { XdpProgram } from '../../src/xsk/program.ts';
import { programAllows } from './verdict.ts';
import { describeWith } from '../support/requirements.ts';
import { anyPacketFields, anyRules, inFrame, packet } from './packets.ts';

function load(firewall, claim = (program) => program.etherType(TYPE_IPV4)) {
  const program = new XdpProgram();
  program.setLongestFrame(1522);
  claim(program);
  const undo = installFirewall(program, firewall);
  onTestFinished(() => {
    program.close();
    undo();
  });
  const allowsFrame = (frame) => programAllows(program, frame);
  return { program, undo, allowsFrame, allows: (fields) => allowsFrame(inFrame(packet(fields))) };
}

const claimPort = (program) => program.port('10.0.0.1', 443);

describeWith({ root: true }, 'the firewall in the XDP program', () => {
  it('gives the same verdicts and counters as TypeScript', () => {
    const inKernel = new Firewall();
    const { allowsFrame } = load(inKernel);
    const tags = fc.constantFrom([], [{ id: 7 }], [{ type: 0x88a8, id: 7 }, { id: 8 }]);
    const packets = fc.array(fc.tuple(anyPacketFields, tags), { minLength: 50, maxLength: 50 });
    const verdicts = { true: 0, false: 0 };
    fc.assert(
      fc.property(anyRules, packets, (rules, packets) => {
        const inTypeScript = new Firewall(rules);
        inKernel.replace(rules);
        for (const [fields, tags] of packets) {
          const frame = inFrame(packet(fields), tags);
          const verdict = inTypeScript.allows(frame, 14 + 4 * tags.length);
          expect(allowsFrame(frame)).toBe(verdict);
          verdicts[verdict]++;
        }
        expect(inKernel.counters()).toEqual(inTypeScript.counters());
      }),
    );
    expect(Math.min(verdicts.true, verdicts.false)).toBeGreaterThan(1000);
  });

  it('reaches the last of 4,096 rules', () => {
    const firewall = new Firewall([...Array(4095).fill('allow tcp'), 'drop']);
    expect(load(firewall).allows()).toBe(false);
    expect(firewall.counters().at(-1).packets).toBe(1);
  });

  it("leaves the kernel's own packets alone", () => {
    const { allows, program } = load(new Firewall('drop'), claimPort);
    const packets = [{}, { toPort: 22 }, { protocol: 6 }, { destination: '10.0.0.3' }];
    expect(packets.map(allows)).toEqual([false, true, true, true]);
    expect(program.counters().filtered).toBe(1);
  });

  it('cannot be got round by sending the first fragment last', () => {
    const { allows } = load(new Firewall('drop udp to port 443'), claimPort);
    expect(allows({ fragmentOffset: 8 })).toBe(true);
    expect(allows({ moreFragments: true })).toBe(false);
  });

  it('follows one firewall on several interfaces, and adds their counters up', () => {
    const firewall = new Firewall('allow');
    const programs = [load(firewall), load(firewall)];
    firewall.replace('drop');
    expect(programs.map(({ allows }) => allows())).toEqual([false, false]);
    firewall.allows(packet(), 0);
    expect(firewall.counters()).toEqual([{ rule: 'drop', packets: 3, bytes: 84 }]);
  });

  it('keeps the old rules everywhere if the kernel refuses the new ones anywhere', () => {
    const firewall = new Firewall('drop');
    const programs = [load(firewall), load(firewall)];
    const create = BpfMap.createInnerArray;
    const spy = vi.spyOn(BpfMap, 'createInnerArray');
    onTestFinished(() => spy.mockRestore());
    spy.mockImplementationOnce(create).mockImplementationOnce((name) => create(name, 0, 0));
    expect(() => firewall.replace('allow')).toThrow(/cannot create the BPF map/);
    expect([...programs.map(({ allows }) => allows()), firewall.allows(packet(), 0)]).toEqual([
      false,
      false,
      false,
    ]);
  });

  it('stops filtering when it is undone, and keeps the counts', () => {
    const firewall = new Firewall('drop');
    const { allows, undo } = load(firewall);
    allows();
    undo();
    undo();
    expect(allows()).toBe(true);
    expect(firewall.counters()).toEqual([{ rule: 'drop', packets: 1, bytes: 28 }]);
  });

  it('outlives its program, and leaks no fd', () => {
    const openFds = () => readdirSync('/proc/self/fd').length;
    const before = openFds();
    const firewall = new Firewall('drop');
    const { program, undo } = load(firewall);
    for (let round = 0; round < 5; round++) firewall.replace('allow');
    program.close();
    firewall.replace('drop');
    undo();
    expect(openFds()).toBe(before);
  });
});
