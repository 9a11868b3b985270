// For each route that measures itself: hit ratio and outdated share against TTL, and the advice.
import { html, svg } from './draw.js'

const [WIDTH, HEIGHT, LEFT, RIGHT, TOP, BOTTOM] = [560, 240, 56, 22, 20, 36]

const percent = ratio => `${(100 * ratio).toFixed(1)}%`
const span = seconds => seconds >= 3600 && seconds % 3600 === 0 ? `${seconds / 3600}h` : seconds >= 60 && seconds % 60 === 0 ? `${seconds / 60}m` : `${seconds}s`

function chart ({ route, ttls }) {
  const x = place => LEFT + place * (WIDTH - LEFT - RIGHT) / (ttls.length - 1)
  const y = ratio => TOP + (1 - ratio) * (HEIGHT - TOP - BOTTOM)
  const grid = [0, 0.25, 0.5, 0.75, 1].flatMap(ratio => [
    svg('line', { x1: LEFT, x2: WIDTH - RIGHT, y1: y(ratio), y2: y(ratio) }),
    svg('text', { x: LEFT - 20, y: y(ratio) + 4, 'text-anchor': 'end' }, `${100 * ratio}%`)])
  const labels = ttls.map(({ ttl }, place) => svg('text', { x: x(place), y: HEIGHT - 6, 'text-anchor': 'middle' }, span(ttl)))
  // The two lines may cross, so where two points are close, the lower one has its figure below it.
  const figureAt = (rung, field) => {
    const isLower = rung[field] < Math.max(rung.hit_ratio, rung.outdated_ratio)
    const isCrowded = Math.abs(rung.hit_ratio - rung.outdated_ratio) < 0.12
    return y(rung[field]) + (isLower && isCrowded ? 15 : -8)
  }
  const series = (field, name, className) => svg('g', { class: className },
    ...ttls.map((rung, place) => svg('text', { x: x(place), y: figureAt(rung, field), 'text-anchor': 'middle', class: 'figure' }, percent(rung[field]))),
    svg('polyline', { points: ttls.map((rung, place) => `${x(place)},${y(rung[field])}`).join(' ') }),
    ...ttls.map((rung, place) => svg('circle', { cx: x(place), cy: y(rung[field]), r: 3.5 },
      svg('title', {}, `${span(rung.ttl)}: ${percent(rung[field])} ${name}`))))
  return svg('svg', { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, role: 'img', 'aria-label': `Hit ratio and outdated share of ${route}, by TTL` },
    ...grid, ...labels, series('hit_ratio', 'hits', 'good'), series('outdated_ratio', 'outdated', 'bad'))
}

function figure (report) {
  const { route, mode, requests, compared, learned, advice } = report
  const lifetimes = learned ? [html('p', 'none', `Learned TTLs: ${span(learned.shortest_ttl)} to ${span(learned.longest_ttl)}, median ${span(learned.median_ttl)}`)] : []
  return html('figure', '',
    html('figcaption', '', `${route} (${mode}): `,
      html('span', 'good', `${percent(report.hit_ratio)} hits`), ` of ${requests.toLocaleString('en')} requests, `,
      html('span', 'bad', `${percent(report.outdated_ratio)} outdated`), ` by ${compared.toLocaleString('en')} comparisons`),
    chart(report), ...lifetimes,
    ...report.always_new.map(name => html('p', '', html('code', '', name), ' is in the key, and is new in nearly every request')),
    ...advice.map(({ setting, value, why }) => html('p', '', html('code', '', `${setting}: ${value}`), `, because ${why}`)))
}

let shown

export function showReport (section, { routes }) {
  section.hidden = !routes.length
  // Left alone while unchanged, so that its text can be selected.
  if (shown !== JSON.stringify(routes)) section.querySelector('div').replaceChildren(...routes.map(figure))
  shown = JSON.stringify(routes)
}
