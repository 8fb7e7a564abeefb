import { BlockList } from 'node:net';
import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { Firewall } from '../../src/filter/index.ts';
import { anyPacketFields, anyRules, inFrame, packet } from './packets.ts';

const allows = (rules, fields) => new Firewall(rules).allows(packet(fields), 0);
const texts = (rules) => new Firewall(rules).counters().map(({ rule }) => rule);

describe('a firewall', () => {
  it('allows what no rule matches', () => {
    expect(allows([])).toBe(true);
    expect(allows('drop tcp')).toBe(true);
  });

  it('lets the first rule that matches decide', () => {
    expect(allows('allow udp; drop')).toBe(true);
    expect(allows('drop; allow udp')).toBe(false);
  });

  it.each([
    ['from 10.0.0.0/8', { source: '10.255.255.255' }, { source: '11.0.0.0' }],
    ['from 128.0.0.0/1', { source: '255.0.0.1' }, { source: '127.255.255.255' }],
    ['to 192.0.2.7', { destination: '192.0.2.7' }, { source: '192.0.2.7', destination: '192.0.2.6' }],
    ['icmp', { protocol: 1 }, { protocol: 17 }],
    ['0', { protocol: 0 }, { protocol: 17 }],
    ['from port 53', { fromPort: 53 }, { toPort: 53 }],
    ['to port 5000-5999', { toPort: 5000 }, { toPort: 4999 }],
    ['to port 5000-5999', { toPort: 5999 }, { toPort: 6000 }],
    ['to port 443', { protocol: 6 }, { protocol: 1 }],
    ['to port 443', { options: new Uint8Array(12).fill(1) }, { size: 3 }],
  ])('matches `%s` with %j and not %j', (conditions, matching, other) => {
    expect([allows(`drop ${conditions}`, matching), allows(`drop ${conditions}`, other)]).toEqual([
      false,
      true,
    ]);
  });

  it("does not take a link's padding for ports", () => {
    expect(new Firewall('allow to port 0; drop').allows(inFrame(packet({ size: 0 })), 14)).toBe(false);
  });

  it('judges a fragmented datagram by its first fragment', () => {
    const later = { fragmentOffset: 1480, toPort: 53 };
    expect(allows('allow udp to port 443; drop', later)).toBe(true);
    expect(allows('drop udp to port 53', later)).toBe(true);
    expect(allows('drop udp to port 53', { moreFragments: true, toPort: 53 })).toBe(false);
    expect(allows('allow udp from 192.0.2.0/24 to port 443; drop', later)).toBe(false);
  });

  it('never drops a later fragment of a datagram whose first it allows', () => {
    fc.assert(
      fc.property(anyRules, anyPacketFields, (rules, fields) => {
        fc.pre(allows(rules, { ...fields, size: 8, fragmentOffset: 0 }));
        expect(allows(rules, { ...fields, fromPort: 7, toPort: 7, fragmentOffset: 8 })).toBe(true);
      }),
    );
  });

  it("agrees with a plain model that leaves prefixes to Node's BlockList", () => {
    const inPrefix = (address, prefix = '0.0.0.0/0') => {
      const list = new BlockList();
      list.addSubnet(prefix.split('/')[0], Number(prefix.split('/')[1]));
      return list.check(address);
    };
    const inRange = (port, ports = port) => port >= [ports].flat()[0] && port <= [ports].flat().at(-1);
    const matches = (rule, { source, destination, protocol, fromPort, toPort }) =>
      inPrefix(source, rule.from) &&
      inPrefix(destination, rule.to) &&
      ({ icmp: 1, tcp: 6, udp: 17 }[rule.protocol] ?? rule.protocol ?? protocol) === protocol &&
      ((rule.fromPort ?? rule.toPort) === undefined || [6, 17].includes(protocol)) &&
      inRange(fromPort, rule.fromPort) &&
      inRange(toPort, rule.toPort);
    fc.assert(
      fc.property(anyRules, fc.array(anyPacketFields, { minLength: 5 }), (rules, packets) => {
        for (const fields of packets) {
          const verdict = rules.find((rule) => matches(rule, fields))?.action ?? 'allow';
          expect(allows(rules, { ...fields, size: 8, fragmentOffset: 0 })).toBe(verdict === 'allow');
        }
      }),
    );
  });

  it('counts packets and IP bytes for the rule that decided, until the rules are replaced', () => {
    const firewall = new Firewall('drop tcp; allow udp; drop');
    for (const fields of [{ size: 100 }, { size: 8 }, { protocol: 6 }]) firewall.allows(packet(fields), 0);
    expect(firewall.counters()).toEqual([
      { rule: 'drop tcp', packets: 1, bytes: 28 },
      { rule: 'allow udp', packets: 2, bytes: 148 },
      { rule: 'drop', packets: 0, bytes: 0 },
    ]);
    firewall.replace('drop udp');
    expect(firewall.counters()).toEqual([{ rule: 'drop udp', packets: 0, bytes: 0 }]);
    expect(firewall.allows(packet(), 0)).toBe(false);
  });

  it('keeps its rules and counters when new rules are bad', () => {
    const firewall = new Firewall('drop');
    firewall.allows(packet(), 0);
    expect(() => firewall.replace('allow\nallow from nowhere')).toThrow(/^line 2: /);
    expect(firewall.allows(packet(), 0)).toBe(false);
    expect(firewall.counters()).toEqual([{ rule: 'drop', packets: 2, bytes: 56 }]);
  });

  it('holds 4,096 rules and no more', () => {
    expect(allows([...Array(4095).fill('allow tcp'), 'drop'])).toBe(false);
    expect(() => new Firewall(Array(4097).fill('drop'))).toThrow(/4096 rules at most, and these are 4097/);
  });
});

describe('rules as text', () => {
  it('read back as they are printed', () => {
    fc.assert(
      fc.property(anyRules, anyPacketFields, (rules, fields) => {
        expect(texts(texts(rules).join('\n'))).toEqual(texts(rules));
        expect(allows(texts(rules), fields)).toBe(allows(rules, fields));
      }),
    );
  });

  it('may have comments, any case, any spacing and any line ending', () => {
    const text = '\ufeff# first; drop\r\n\r\n\tALLOW  Udp\u00a0to any PORT 443 # web\rallow icmp;drop;\n';
    expect(texts(text)).toEqual(['allow udp to port 443', 'allow icmp', 'drop']);
  });

  it.each([
    ['deny', "expected allow or drop, not 'deny'"],
    ['drop sctp', "not 'sctp'"],
    ['drop 256', 'protocol number from 0 to 255, not 256'],
    ['drop 10.0.0.1', "not '10.0.0.1'"],
    ['drop udp port 53', '`to port` or `from port`'],
    ['drop from', 'after from, not nothing'],
    ['drop to port 1 from port 2', "not 'from'"],
    ['drop from 10.0.0.1 10.0.0.2', "not '10.0.0.2'"],
    ['drop from example.com', 'an IPv4 address or prefix'],
    ['drop from fd00::/129', 'or an IPv6 one'],
    ['drop from fe80::1%eth0', 'or an IPv6 one'],
    ['drop from fd00::1/64', 'Write fd00::/64, or fd00::1 alone'],
    ['drop from ::ffff:10.0.0.1', 'Write it as IPv4'],
    ['drop from 10.0.0.1 to fd00::1', 'one is IPv4 and the other IPv6'],
    ['drop from 10.0.0', 'an IPv4 address or prefix'],
    ['drop from 010.0.0.1', 'an IPv4 address or prefix'],
    ['drop from 10.0.0.0/33', 'an IPv4 address or prefix'],
    ['drop from 10.0.0.0/', 'an IPv4 address or prefix'],
    ['allow from 192.168.1.7/24', 'Write 192.168.1.0/24, or 192.168.1.7 alone'],
    ['drop to port', 'a port or a range'],
    ['drop to port 80,443', "not '80,443'"],
    ['drop to port 65536', 'from 0 to 65535, not 65536'],
    ['drop to port 9-1', '9-1 runs backwards'],
    ['drop icmp to port 1', 'only udp and tcp have ports'],
  ])('refuse `%s`, naming the line', (text, message) => {
    const make = () => new Firewall(`# comment\n\n${text}`);
    expect(make).toThrow(expect.objectContaining({ code: 'ERR_INVALID_RULE' }));
    expect(make).toThrow(/^line 3: /);
    expect(make).toThrow(message);
  });
});

describe('rules as objects', () => {
  it.each([
    [{ action: 'allow', form: '10.0.0.1' }, "not 'form'"],
    [{}, 'allow or drop, not nothing'],
    [null, 'a rule, as text or an object'],
    [{ action: 'allow', from: null }, 'not null'],
    [{ action: 'allow', from: '' }, "not ''"],
    [{ action: 'allow', protocol: 'toString' }, "not 'toString'"],
    [{ action: 'allow', protocol: ['udp'] }, "not [ 'udp' ]"],
    [{ action: 'allow', toPort: '443' }, "not '443'"],
    [{ action: 'allow', toPort: NaN }, 'not NaN'],
    [{ action: 'allow', toPort: [80, 443, 8080] }, 'not [ 80, 443, 8080 ]'],
  ])('refuse %j, naming its position', (rule, message) => {
    expect(() => new Firewall(['drop tcp', rule])).toThrow(/^rule 2: /);
    expect(() => new Firewall(['drop tcp', rule])).toThrow(message);
  });

  it('come in an array', () => {
    expect(() => new Firewall({ action: 'drop' })).toThrow('expected text or an array of rules');
  });
});
