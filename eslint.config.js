import js from '@eslint/js';
import tseslint from 'typescript-eslint';

/** What each folder of src/ may import. Imports point one way, down this table. */
const protocols = ['checksum', 'eth', 'arp', 'ipv4', 'udp'];
const mayImport = {
  cli: [
    'bench',
    'http3',
    'quic',
    'tls',
    'crypto',
    'socket',
    'host',
    'xsk',
    'stack',
    'filter',
    'qdisc',
    'device',
    'shim',
    ...protocols,
  ],
  http3: ['quic', 'tls', 'crypto', 'socket'],
  quic: ['tls', 'crypto', 'socket'],
  tls: ['crypto', 'shim'],
  crypto: ['shim'],
  socket: ['host', 'xsk', 'stack', 'filter', 'qdisc', 'device', 'shim', ...protocols],
  xsk: ['host', 'filter', 'device', 'shim', ...protocols],
  host: ['shim', ...protocols],
  stack: ['filter', 'qdisc', 'device', ...protocols],
  qdisc: ['device', ...protocols],
  filter: protocols,
  device: [],
  udp: ['ipv4', 'checksum'],
  arp: ['ipv4', 'eth'],
  ipv4: ['checksum'],
  eth: [],
  checksum: [],
  common: [],
};
const folders = [...Object.keys(mayImport), 'shim', 'bench'];
const koffi = { name: 'koffi', message: 'Only shim/ talks to native code.' };

const importDirection = Object.entries(mayImport).map(([folder, allowed]) => {
  const forbidden = folders.filter((other) => ![folder, 'common', ...allowed].includes(other));
  const patterns = [
    { regex: `^(\\.\\./)+(${forbidden.join('|')})/`, message: `src/${folder} must not import upwards.` },
  ];
  return {
    files: [`src/${folder}/**`],
    rules: { 'no-restricted-imports': ['error', { paths: [koffi], patterns }] },
  };
});

export default tseslint.config(
  { ignores: ['dist', 'bench-results'] },
  js.configs.recommended,
  tseslint.configs.recommended,
  { files: ['**/*.js', '**/*.mjs'], rules: { 'no-undef': 'off' } },
  {
    files: ['src/**/*.ts', 'shim/**/*.ts', 'bench/**/*.ts'],
    extends: [tseslint.configs.recommendedTypeChecked],
    languageOptions: { parserOptions: { projectService: true } },
    rules: {
      '@typescript-eslint/explicit-function-return-type': ['error', { allowExpressions: true }],
    },
  },
  { files: ['bench/**'], rules: { 'no-restricted-imports': ['error', { paths: [koffi] }] } },
  {
    files: ['shim/**'],
    rules: {
      'no-restricted-imports': [
        'error',
        { patterns: [{ regex: '/(src|bench)/', message: 'shim/ is the bottom layer.' }] },
      ],
    },
  },
  importDirection,
);
