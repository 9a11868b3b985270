// The last 15 minutes as line charts: requests, hit ratio, latency, supplier calls and quota.

import { html, svg } from './draw.js'

const [WIDTH, HEIGHT, LEFT, RIGHT, TOP, BOTTOM] = [380, 150, 52, 14, 8, 20]
const SPAN = 15 * 60
const COLOURS = ['first', 'second', 'third', 'fourth']

const number = value => value.toLocaleString('en', { maximumSignificantDigits: 3, notation: 'compact' })
const percent = ratio => `${Math.round(100 * ratio)}%`
const time = ms => ms < 1000 ? `${number(ms)} ms` : `${number(ms / 1000)} s`
const rate = field => point => point[field] / point.seconds

// A scale has the values at which to draw lines, and gives a value its height from 0 to 1.
function linear (most) {
  const step = [1, 2, 5, 10].map(first => first * 10 ** Math.floor(Math.log10(most / 2))).find(step => 2 * step >= most)
  return { ticks: [0, step, 2 * step], height: value => value / (2 * step) }
}
const shares = () => ({ ticks: [0, 0.5, 1], height: value => Math.min(value, 1) })
// Hits take microseconds and misses seconds, so each step is a factor.
const decades = () => ({ ticks: [0.01, 1, 100, 10_000], height: ms => Math.min(Math.max(Math.log10(ms) + 2, 0) / 6, 1) })

function chart (title, points, scaleFor, format, series) {
  const now = points.at(-1).at
  const scale = scaleFor(Math.max(1, ...series.flatMap(([, value]) => points.map(value))))
  const x = at => LEFT + Math.max(1 - (now - at) / SPAN, 0) * (WIDTH - LEFT - RIGHT)
  const y = value => TOP + (1 - scale.height(value)) * (HEIGHT - TOP - BOTTOM)
  const grid = scale.ticks.flatMap(tick => [
    svg('line', { x1: LEFT, x2: WIDTH - RIGHT, y1: y(tick), y2: y(tick) }),
    svg('text', { x: LEFT - 6, y: y(tick) + 4, 'text-anchor': 'end' }, format(tick))])
  const times = [15, 10, 5, 0].map(minutes =>
    svg('text', { x: x(now - 60 * minutes), y: HEIGHT - 4, 'text-anchor': 'middle' }, minutes ? `−${minutes} min` : 'now'))
  // An interval without a value leaves a gap. `h0` makes a lone value a dot.
  const path = value => points.map((point, place) => {
    if (value(point) === null) return ''
    const follows = place > 0 && value(points[place - 1]) !== null
    return `${follows ? 'L' : 'M'}${x(point.at).toFixed(1)},${y(value(point)).toFixed(1)}h0`
  }).join('')
  const legend = series.map(([name, value, colour]) => {
    const last = value(points.at(-1))
    return html('span', colour, `${name} ${last === null ? '–' : format(last)}`)
  })
  return html('figure', '', html('figcaption', '', html('strong', '', title), ...legend),
    svg('svg', { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, role: 'img', 'aria-label': `${title} in the last 15 minutes` },
      ...grid, ...times, ...series.map(([, value, colour]) => svg('path', { d: path(value), class: colour }))))
}

// The upstreams whose quota has been the fullest.
function quotas (points) {
  const used = name => point => point.quota_used[name] ?? null
  const peak = name => Math.max(...points.map(used(name)))
  const names = Object.keys(points.at(-1).quota_used).sort((a, b) => peak(b) - peak(a))
  return names.slice(0, COLOURS.length).map((name, place) => [name, used(name), COLOURS[place]])
}

export function showHistory (place, { points }) {
  const ofQuotas = quotas(points)
  place.replaceChildren(
    chart('Requests a second', points, linear, number, [['all', rate('requests'), 'first'], ['errors', rate('errors'), 'bad']]),
    chart('Hit ratio', points, shares, percent, [['hits', point => point.hit_ratio, 'good']]),
    chart('Latency', points, decades, time, [['median', point => point.median_ms, 'first'], ['p99', point => point.p99_ms, 'second']]),
    chart('Supplier calls a second', points, linear, number, [['all', rate('supplier_calls'), 'first'], ['failed', rate('failed_calls'), 'bad']]),
    ...ofQuotas.length ? [chart('Quota used', points, shares, percent, ofQuotas)] : [])
}
