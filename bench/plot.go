package bench

import (
	"fmt"
	"image/color"
	"math"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/font"
	"gonum.org/v1/plot/plotter"
	"gonum.org/v1/plot/text"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"
	"gonum.org/v1/plot/vg/vgsvg"
)

// chart is a plot of a suite: a bar for each row, or a line for each relay if
// there is an x or a step.
type chart struct {
	file, title string
	rows        string // a regular expression; empty takes all
	x, y        metric
	step        func(step) float64 // in place of y, against the rate of a search
	course      bool               // in place of x and y, memory against time
	label       string             // of y
}

// colours can be told apart with any colour vision (Okabe and Ito's).
var colours = map[relay]color.RGBA{
	byXDP: {0x00, 0x9e, 0x73, 0xff}, byTC: {0x00, 0x72, 0xb2, 0xff}, byGo: {0xe6, 0x9f, 0x00, 0xff},
	byBareXDP: {0x80, 0xcf, 0xb9, 0xff}, byBareTC: {0x80, 0xb9, 0xd9, 0xff}, byBareGo: {0xf3, 0xcf, 0x80, 0xff},
	byTarget: {0x00, 0x72, 0xb2, 0xff}, byRTPEngine: {0xcc, 0x79, 0xa7, 0xff},
}

// save writes nothing if no row has the chart's figures.
func (c chart) save(results []*result, dir string) error {
	selected := regexp.MustCompile(c.rows)
	results = slices.DeleteFunc(slices.Clone(results), func(r *result) bool { return !selected.MatchString(r.name) })
	p := plot.New()
	p.Title.Text, p.Title.Padding = c.title, 8
	for _, style := range []*text.Style{&p.Title.TextStyle, &p.Legend.TextStyle, &p.X.Label.TextStyle, &p.Y.Label.TextStyle, &p.X.Tick.Label, &p.Y.Tick.Label} {
		style.Font = chartFont
	}
	p.Title.TextStyle.Font.Size = 12
	add := c.addLines
	if c.course {
		add = c.addCourse
	} else if c.step == nil && c.x == (metric{}) {
		add = c.addBars
	}
	height, err := add(p, results)
	if err == nil && height > 0 {
		err = saveSVG(p, height, filepath.Join(dir, c.file+".svg"))
	}
	if err != nil {
		return fmt.Errorf("plot %s: %w", c.file, err)
	}
	return nil
}

// chartFont is of fixed pitch, so that text keeps its width in whatever font a
// viewer has in its place.
var chartFont = font.Font{Typeface: "Liberation", Variant: "Mono", Size: 9}

func saveSVG(p *plot.Plot, height vg.Length, path string) error {
	const width, margin = 560, 10
	canvas := vgsvg.New(width, height+2*margin)
	page := draw.New(canvas)
	page.SetColor(color.White)
	page.Fill(page.Path())
	p.Draw(draw.Crop(page, margin, -margin, margin, -margin))
	var svg strings.Builder
	if _, err := canvas.WriteTo(&svg); err != nil {
		return err
	}
	return os.WriteFile(path, []byte(strings.ReplaceAll(svg.String(), "Liberation Mono", "Liberation Mono,monospace")), 0o666)
}

func (c chart) addBars(p *plot.Plot, results []*result) (height vg.Length, err error) {
	var names []string
	var values plotter.XYLabels
	for _, r := range slices.Backward(results) {
		f, ok := r.figure(c.y)
		if !ok {
			continue
		}
		bar, err := plotter.NewBarChart(plotter.Values{f.Median}, 14)
		if err != nil {
			return 0, err
		}
		bar.Horizontal, bar.XMin, bar.Color, bar.LineStyle.Width = true, float64(len(names)), colours[r.relay], 0
		p.Add(bar)
		values.XYs, values.Labels = append(values.XYs, plotter.XY{X: f.Median, Y: bar.XMin}), append(values.Labels, number(f.Median))
		names = append(names, r.name)
	}
	if len(names) == 0 {
		return 0, nil
	}
	labels, err := plotter.NewLabels(values)
	if err != nil {
		return 0, err
	}
	p.NominalY(names...)
	for i := range labels.TextStyle {
		labels.TextStyle[i].Font = chartFont
	}
	p.Y.Padding, labels.Offset = 6, vg.Point{X: 4, Y: -3}
	p.Add(labels)
	p.X.Label.Text, p.X.Min, p.X.Max = c.label, 0, 1.08*p.X.Max
	return vg.Length(80 + 20*len(names)), nil
}

// points leaves out what a logarithmic axis cannot show.
func (c chart) points(r *result) (points plotter.XYs) {
	if c.step != nil {
		for _, s := range r.steps() {
			if s.carried() {
				points = append(points, plotter.XY{X: s.Sent, Y: c.step(s)})
			}
		}
	} else {
		x, _ := r.figure(c.x)
		y, _ := r.figure(c.y)
		points = plotter.XYs{{X: x.Median, Y: y.Median}}
	}
	return slices.DeleteFunc(points, func(p plotter.XY) bool { return p.X <= 0 || p.Y <= 0 })
}

func (c chart) addLines(p *plot.Plot, results []*result) (height vg.Length, err error) {
	var order []relay
	series := map[relay]plotter.XYs{}
	for _, r := range results {
		points := c.points(r)
		if len(points) > 0 && series[r.relay] == nil {
			order = append(order, r.relay)
		}
		series[r.relay] = append(series[r.relay], points...)
	}
	if len(order) == 0 {
		return 0, nil
	}
	addGrid(p)
	for _, r := range order {
		line, dots, err := plotter.NewLinePoints(series[r])
		if err != nil {
			return 0, err
		}
		line.Color, line.Width, dots.Color, dots.Shape = colours[r], 1.5, colours[r], draw.CircleGlyph{}
		if r.isBare() {
			line.Dashes = []vg.Length{4, 3}
		}
		p.Add(line, dots)
		p.Legend.Add(string(r), line, dots)
	}
	if p.X.Label.Text, p.Y.Label.Text = c.x.heading, c.label; c.step != nil {
		p.X.Label.Text = "packets/s"
	}
	for _, axis := range []*plot.Axis{&p.X, &p.Y} {
		axis.Scale, axis.Tick.Marker = plot.LogScale{}, plot.TickerFunc(logTicks)
		axis.Min, axis.Max = axis.Min/1.5, axis.Max*1.5
	}
	p.X.Max *= math.Pow(p.X.Max/p.X.Min, 0.2) // room for the legend
	p.Legend.Top, p.Legend.Padding = true, 3
	return 320, nil
}

func addGrid(p *plot.Plot) {
	grid := plotter.NewGrid()
	grid.Vertical.Color, grid.Horizontal.Color = color.Gray{Y: 0xe4}, color.Gray{Y: 0xe4}
	p.Add(grid)
}

// addCourse starts both axes at zero, so that a slope looks as steep as it is.
func (c chart) addCourse(p *plot.Plot, results []*result) (height vg.Length, err error) {
	var resident, stored plotter.XYs
	for _, r := range results {
		for _, s := range r.samples {
			for _, m := range s.course {
				resident = append(resident, plotter.XY{X: m.Seconds / 60, Y: m.RSS / mebibyte})
				stored = append(stored, plotter.XY{X: m.Seconds / 60, Y: m.State / mebibyte})
			}
		}
	}
	if len(resident) == 0 {
		return 0, nil
	}
	addGrid(p)
	for _, series := range []struct {
		name   string
		points plotter.XYs
		colour color.RGBA
	}{{"resident", resident, colours[byTC]}, {"state files", stored, colours[byGo]}} {
		line, err := plotter.NewLine(series.points)
		if err != nil {
			return 0, err
		}
		line.Color, line.Width = series.colour, 1.5
		p.Add(line)
		p.Legend.Add(series.name, line)
	}
	p.X.Label.Text, p.Y.Label.Text = "minutes", c.label
	p.X.Min, p.Y.Min, p.Y.Max = 0, 0, 1.25*p.Y.Max // room for the legend
	p.Legend.Top, p.Legend.Padding = true, 3
	return 320, nil
}

// logTicks names the powers of ten, and 2 and 5 times them on a short axis.
func logTicks(low, high float64) (ticks []plot.Tick) {
	for power := math.Pow(10, math.Floor(math.Log10(low))); power <= high; power *= 10 {
		for _, factor := range []float64{1, 2, 5} {
			tick := plot.Tick{Value: factor * power}
			if factor == 1 || high/low < 2000 {
				tick.Label = number(tick.Value)
			}
			if tick.Value >= low && tick.Value <= high {
				ticks = append(ticks, tick)
			}
		}
	}
	return ticks
}
